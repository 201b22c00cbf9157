import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaygate.adapters.sms.at import AtParser, Notice, Prompt, Reply, quoted


def events_of(command, data, size=1, wants_prompt=False):
    parser = AtParser()
    parser.begin(command, wants_prompt)
    return [e for at in range(0, len(data), size) for e in parser.feed(data[at : at + size])]


@given(st.integers(1, 120))
def test_notices_inside_a_reply_are_told_from_it(size):
    data = (
        b'AT+CMGL=4\r\r\n+CMGL: 1,0,,2\r\n\r\n+CMTI: "ME",3\r\n00AABB\r\n'
        b"\r\nRING\r\n\r\n+CDS: 2\r\n00CCDD\r\n\r\nNO CARRIER\r\n\r\nOK\r\n"
    )
    assert events_of("AT+CMGL=4", data, size) == [
        Notice("+CMTI", ["ME", "3"]),
        Notice("RING"),
        Notice("+CDS", ["2"], "00CCDD"),
        Notice("NO CARRIER"),
        Reply("+CMGL", ["+CMGL: 1,0,,2", "00AABB"], result="OK"),
    ]


@given(st.binary(min_size=1, max_size=100), st.integers(1, 50))
def test_tcp_data_is_never_taken_for_a_result_or_a_notice(data, size):
    data = b'\r\nOK\r\n+CMTI: "ME",1\r\n> ' + data
    wire = b"\r\n+QIRD: %d\r\n%s\r\n\r\nOK\r\n" % (len(data), data)
    (reply,) = events_of("AT+QIRD=0,1500", wire, size)
    assert (reply.data, reply.ok) == (data, True)


def test_the_prompt_is_seen_without_a_line_end_and_after_a_notice():
    ring, prompt = events_of("AT+CMGS=20", b"\r\nRING\r\n\r\n> ", wants_prompt=True)
    assert (ring, type(prompt)) == (Notice("RING"), Prompt)


def test_busy_is_the_result_of_dialling():
    (reply,) = events_of("ATD+447700900123;", b"\r\nBUSY\r\n")
    assert (reply.result, reply.ok) == ("BUSY", False)


@given(st.binary(max_size=300))
def test_the_parser_finds_its_feet_after_noise(noise):
    parser = AtParser()
    parser.feed(noise + b"\r\n")
    parser.begin("AT+CSQ")
    assert parser.feed(b"\r\n+CSQ: 20,99\r\n\r\nOK\r\n")[-1].value() == "20"


@pytest.mark.parametrize("text", ["a\rATD1;", "a\nb", "a\x1a", "a\x1b", 'a";+CFUN=0', "é"])
def test_text_cannot_end_an_argument(text):
    with pytest.raises(ValueError, match="cannot stand"):
        quoted(text)


def test_a_command_cannot_hold_a_second_one():
    with pytest.raises(ValueError, match="one line"):
        AtParser().begin("AT\rATD1;")


def test_data_that_was_announced_and_never_came_is_not_taken_from_the_next_reply():
    parser = AtParser()
    parser.begin("AT+QIRD=0,1500")
    parser.feed(b"\r\n+QIRD: 6\rOK\r\n")
    parser.begin("AT+CSQ")
    (reply,) = parser.feed(b"\r\n+CSQ: 20,99\r\n\r\nOK\r\n")
    assert reply.value() == "20"


@pytest.mark.parametrize("size", [100, 10_000])
def test_an_overlong_line_is_cut_however_it_arrives(size):
    (reply,) = events_of("AT", b"+CME ERROR: " + b"1" * 5000 + b"\r\nERROR\r\n", size)
    assert (reply.result, reply.code("CME")) == ("ERROR", None)
