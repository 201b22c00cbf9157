#!/bin/sh
# Installs the Debian packages that the tests use as peers, if any is missing.
set -eu
PATH="$PATH:/usr/sbin"

# program:package
peers="mosquitto:mosquitto mosquitto_pub:mosquitto-clients mbpoll:mbpoll socat:socat git:git
    gammu:gammu tshark:tshark ip:iproute2 unshare:util-linux chromium:chromium
    nats-server:nats-server systemd-analyze:systemd"

missing=""
for pair in $peers; do
    command -v "${pair%%:*}" >/dev/null || missing="$missing ${pair##*:}"
done
ls /usr/lib/*/faketime/libfaketimeMT.so.1 >/dev/null 2>&1 || missing="$missing libfaketime"
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
    echo "The tests need these programs, and there is no apt-get to install them:$missing" >&2
    exit 1
fi
echo "The tests need these Debian packages, which will now be installed with apt-get:$missing"
sudo=""
[ "$(id -u)" = 0 ] || sudo=sudo
$sudo apt-get update -qq
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
