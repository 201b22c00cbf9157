// A star-delta starter.
//
// X0 start key                  Y0 main contactor     M0   start, from the HMI or MQTT
// X1 stop key, closed at rest   Y1 star contactor     M1   stop, likewise
// X2 overload, closed at rest   Y2 delta contactor    HD0  time in star, in 0.1 s
//                               Y3 fault lamp         HCD0 the number of starts

// An overload is remembered over a power cut, until stop is pressed.
LDI  X2
SET  HM0
LDI  X1
OR   M1
AND  X2
RST  HM0
LD   HM0
AND  SM13
OUT  Y3

// Any reason to stop leads back to standstill.
LD   SM2
ORI  X1
OR   M1
OR   HM0
ZRST S1 S3
SET  S0

STL  S0              // standstill
LDP  X0
OR   M0
AND  X1
ANI  M1
ANI  HM0
SET  S1
STLE

STL  S1              // star
OUT  Y0
OUT  Y1
CNT  HC0 K10000
TMR  T0 HD0 K100
LD   T0
SET  S2
STLE

STL  S2              // a pause, for the star contactor's arc to die
OUT  Y0
TMR  T1 K10 K10
LD   T1
SET  S3
STLE

STL  S3              // delta
OUT  Y0
OUT  Y2
STLE

// The remote commands are pulses.
LD   SM0
ZRST M0 M1
