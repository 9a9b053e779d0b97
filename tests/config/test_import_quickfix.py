import random
import re
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sor_hub.cli.config import app
from sor_hub.config.faults import ConfigError
from sor_hub.config.quickfix.convert import import_settings
from sor_hub.config.reader import Draft, check

PAGE = (Path(__file__).parents[2] / "docs/reference/from-quickfix.md").read_text()
EXAMPLE, EXPECTED = re.findall(r"^```(?:ini|toml)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
DEFAULT = "[DEFAULT]\nBeginString=FIX.4.4\nSenderCompID=HUB\n"
CLIENT = "[SESSION]\nConnectionType=acceptor\nTargetCompID=OMS\n"
VENUE = "[SESSION]\nTargetCompID=V\nSocketConnectHost=v.example\nSocketConnectPort=1\n"


def convert(data):
    """The document, which must pass every check, and its comments as one line."""
    text = import_settings(data, "a.cfg").toml()
    check(Draft.from_text(text))
    comments = [line[1:].strip() for line in text.splitlines() if line.startswith("#")]
    return tomllib.loads(text), " ".join(comments)


def options(settings):
    document, comments = convert(DEFAULT + VENUE + settings)
    plain = convert(DEFAULT + VENUE)[0]["venues"]["V"]["options"]
    changed = document["venues"]["V"]["options"].items()
    return {key: value for key, value in changed if plain.get(key) != value}, comments


def test_the_command_prints_the_manuals_example_and_it_passes_the_check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.cfg").write_text(EXAMPLE)
    result = CliRunner().invoke(app, "config import-quickfix a.cfg", catch_exceptions=False)
    assert result.stdout.endswith(EXPECTED)
    assert "sessions: 1, venues: 1, left out: 0" in result.stderr
    Path("hub.toml").write_text(result.stdout)
    assert "hub.toml is valid" in CliRunner().invoke(app, "config check hub.toml").stdout


@pytest.mark.parametrize(
    "saved",
    [
        EXAMPLE.encode("utf-8-sig"),
        EXAMPLE.replace("\n", "\r\n").encode("utf-16"),
        ("# Zürich\n" + EXAMPLE).encode("cp1252"),
        re.sub(r"(?m)^[\w\[\]]+", lambda name: name[0].lower(), EXAMPLE),
        EXAMPLE.replace("=", " =\u00a0").replace("\n", " \t# why\n  "),
        re.sub(r"=(.*)", r'="\1"', EXAMPLE),
        EXAMPLE + ";SocketConnectPort=2\n// HeartBtInt=5\n",
        "\n\n".join(reversed(EXAMPLE.split("\n\n"))),
        re.sub(r"ConnectionType=\w+", "", EXAMPLE),
    ],
    ids=range(9),
)
def test_a_file_reads_the_same_however_it_was_saved(saved):
    assert convert(saved)[0] == tomllib.loads(EXPECTED)


@pytest.mark.parametrize(
    ("settings", "expected", "comment"),
    [
        ("HeartBtInt=5\nHeartBtInt=6", {"heartbeat_s": 6}, "line 8: HeartBtInt: Line 9 sets it"),
        ("HeartBtInt=0", {}, 'line 8: HeartBtInt="0": Not carried over'),
        ("ReconnectInterval=5;10", {}, "must be one whole number"),
        ("ResetOnLogon=N\nResetOnDisconnect=Y", {"reset_on_logon": True}, ""),
        ("ResetOnLogon=maybe", {}, "must be Y or N"),
        ("SocketConnectHost1=::1\nSocketConnectPort1=2", {"backups": ["[::1]:2"]}, ""),
        ("SocketConnectHost1=b.example", {}, 'Host1="b.example": Not carried over (up to 8'),
        ("SocketConnectHost2=b\nSocketConnectPort2=2", {}, "numbered from 1"),
        ("SocketConnectHost1=b\nSocketConnectPort1=70000", {}, "one host and one port"),
        ("SenderSubID=A\nTargetSubID=B", {"sender_sub_id": "A", "target_sub_id": "B"}, ""),
        ("SenderLocationID=A\nTargetSubID=é", {"sender_location_id": "A"}, "Not carried over"),
        ("TimestampPrecision=6", {"timestamp_digits": 6}, ""),
        ("TimeStampPrecision=SECONDS", {"timestamp_digits": 0}, ""),
        ("MillisecondsInTimeStamp=N", {"timestamp_digits": 0}, ""),
        ("TimestampPrecision=4", {}, "0, 3, 6 or 9 digits"),
        ("SendNextExpectedMsgSeqNum=Y", {"next_expected": True}, ""),
        ("BeginString=FIXT.1.1\nDefaultApplVerID=FIX.5.0SP2", {"version": "FIXT.1.1"}, ""),
        ("LogonTag=553=me\nLogonTag1=554=x", {"username": "me", "password_env": "V_PASSWORD"}, ""),
        ("Username=me\nLogonTag=553=you", {"username": "me"}, "contradicts line 8"),
        ("Username=${user}", {}, "names a variable"),
        ("SocketUseSSL=Y\nSocketKeyStore=a.jks", {"tls": True}, "Export it as PEM"),
        ("SSLCertificate=a.pfx", {"tls": True}, "taken to mean that the venue needs TLS"),
        ("SSLEnable=Y\nSSLValidateCertificates=N", {"tls": True, "tls_verify": False}, ""),
        ("SSLEnable=N\nSSLServerName=v", {"tls": False}, "no effect without tls"),
        ("SocketUseSSL=N\nSocketCertificateFile=c", {"tls": True, "tls_cert_file": "c"}, ""),
        ("ClientCertificateKeyFile=k", {"tls": True}, "needs tls_cert_file"),
        ("SocketCAFile=C:\\new\\ca.pem", {"tls": True, "tls_ca_file": "C:\\new\\ca.pem"}, ""),
        ("AllowedRemoteAddresses=10.0.0.1", {}, "line 8: AllowedRemoteAddresses: It does not"),
        ("Colour=red", {}, "line 8: Colour: The hub has no such setting"),
        ("[SESION]\nHeartBtInt=5", {}, "line 9: HeartBtInt: It is outside"),
    ],
)
def test_an_initiators_setting_is_carried_over_or_explained(settings, expected, comment):
    changed, comments = options(settings)
    assert changed == expected
    assert comment in comments


DAY = "StartTime=08:00:00\nEndTime=17:00:00\n"
ROUND = "StartTime=17:00:00\nEndTime=17:00:00\n"
WEEK = "mon tue wed thu fri sat sun"


def hours_of_both(settings):
    document, comments = convert(DEFAULT + settings + "\n" + CLIENT + VENUE)
    hours = document["venues"]["V"].get("hours")
    assert document["sessions"]["OMS"].get("hours") == hours
    return hours, comments


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (DAY, ("08:00:00", "17:00:00", WEEK, "UTC", "daily")),
        (ROUND.replace("17", "00"), ("00:00:00", "00:00:00", WEEK, "UTC", "daily")),
        (
            DAY + "Weekdays=Fri, Mo,tuesday\nTimeZone=Europe/Paris",
            ("08:00:00", "17:00:00", "mon tue fri", "Europe/Paris", "daily"),
        ),
        (
            ROUND.replace("\n", " America/Chicago\n") + "StartDay=Sunday\nEndDay=Friday",
            ("17:00:00", "17:00:00", "sun mon tue wed thu", "America/Chicago", "weekly"),
        ),
        (ROUND + "StartDay=mo\nEndDay=mo", ("17:00:00", "17:00:00", WEEK, "UTC", "weekly")),
    ],
)
def test_hours_are_carried_over(settings, expected):
    hours, comments = hours_of_both(settings)
    assert tuple((hours | {"days": " ".join(hours["days"])}).values()) == expected
    assert "Not carried" not in comments


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        (DAY + "NonStopSession=Y", "never stops"),
        (DAY + "StartDay=Mon\nEndDay=Fri", "same time of day"),
        (DAY + "UseLocalTime=Y", "which zone is local"),
        (DAY + "TimeZone=Eastern Standard Time", "no IANA name"),
        (DAY + "Weekdays=lun", "in English"),
        (DAY + "StartTime=08:00:00 Asia/Tokyo", "different zones"),
        (ROUND, "engines differ"),
        (ROUND + "StartDay=Mon\nEndDay=Fri\nWeekdays=Mon", "contradicts"),
        ("StartTime=08:00:00", "EndTime must be a time"),
    ],
)
def test_hours_that_the_hub_would_keep_differently_are_explained(settings, why):
    hours, comments = hours_of_both(settings)
    assert hours is None
    assert why in comments


def test_defaults_are_inherited_overridden_unset_and_noted_once():
    shared = "HeartBtInt=5\nFileStorePath=store\nSocketAcceptPort=9\nConnectionType=initiator\n"
    own = ("", "HeartBtInt=6\n", "HeartBtInt=\n")
    venues = "".join(VENUE.replace("=V", f"=V{n}") + each for n, each in enumerate(own))
    document, comments = convert(DEFAULT + shared + venues)
    assert [v["options"].get("heartbeat_s") for v in document["venues"].values()] == [5, 6, None]
    assert comments.count("line 5: FileStorePath") == 1
    assert "line 6: SocketAcceptPort: No session" in comments


def test_only_addresses_are_allowed_and_none_means_loopback():
    document, comments = convert(DEFAULT + CLIENT + "AllowedRemoteAddresses=10.0.0.1, oms,::1")
    assert document["sessions"]["OMS"]["allow"] == ["10.0.0.1", "::1"]
    assert '"oms" is left out' in comments
    document, comments = convert(DEFAULT + CLIENT + "SSLEnable=Y")
    assert document["sessions"]["OMS"] == {"version": "FIX.4.4", "dialect": "standard"}
    assert "Only loopback" in comments
    assert "SOR_FIX_TLS_CERT" in comments


@pytest.mark.parametrize(
    ("session", "why"),
    [
        *(
            (f"{VENUE}BeginString={version}", "speaks only FIX.4.2, FIX.4.4, FIXT.1.1")
            for version in ("FIX.4.0", "FIX.4.1", "FIX.4.3")
        ),
        (VENUE + "BeginString=FIXT.1.1\nDefaultApplVerID=7", "only with DefaultApplVerID"),
        (CLIENT + "BeginString=FIX.4.2", "the session on line 4 has this client"),
        (CLIENT + "TargetCompID=B\nSenderCompID=OTHER", 'one CompID for all its clients, "HUB"'),
        (CLIENT + "TargetCompID=*", "a template"),
        (CLIENT + "TargetCompID=venue:A", "cannot start with"),
        (CLIENT + "TargetCompID=Zürich", "printable ASCII"),
        (CLIENT + "ConnectionType=both", "acceptor or initiator"),
        (VENUE + "SessionQualifier=B\nSenderSubID=B", "same version and CompIDs"),
        (VENUE + "SocketConnectPort=70000", 'SocketConnectPort="70000" on line 15 is refused'),
        (VENUE + "SocketConnectPort=", "it has no SocketConnectPort"),
        (VENUE + "SocketConnectHost=a,b", "must be one host"),
        (VENUE + "SocketConnectHost=${host}", "names a variable"),
        (VENUE + "SocketUseSSL=on", "must be Y or N"),
    ],
)
def test_a_session_that_the_hub_cannot_run_is_left_out_with_its_reason(session, why):
    document, comments = convert(DEFAULT + CLIENT + VENUE + session)
    assert document == convert(DEFAULT + CLIENT + VENUE)[0]
    assert re.search(f"not carried over: line 11: [^:]*.*{re.escape(why)}", comments)


def test_sessions_with_one_counterparty_get_names_and_variables_of_their_own():
    others = ("", "BeginString=FIX.4.2\n", "SenderCompID=DESK\nSessionQualifier=a/b\n")
    sessions = CLIENT.replace("OMS", "V") + "".join(VENUE + each for each in others)
    document, _ = convert(DEFAULT + "Password=x\n" + sessions)
    assert document["sessions"]["V"]["password_env"] == "V_PASSWORD"
    assert {name: v["options"]["password_env"] for name, v in document["venues"].items()} == {
        "V": "V_PASSWORD_2",
        "V_2": "V_2_PASSWORD",
        "V_a_b": "V_A_B_PASSWORD",
    }


def test_a_password_that_looks_like_a_comment_still_guards_its_session():
    document, _ = convert(DEFAULT + CLIENT + "Password = #1")
    assert document["sessions"]["OMS"]["password_env"] == "OMS_PASSWORD"


@pytest.mark.parametrize("session", [CLIENT, VENUE])
@pytest.mark.parametrize(
    "line",
    [
        "Password=hunter2\nPassword=hunter2",
        "LogonTag=554=hunter2\nLogonTag1=96=hunter2\nLogonTag2=hunter2",
        "SocketKeyStorePassword=hunter2\nSSLCertificatePassword=hunter2\nProxyPassword=hunter2",
        "JdbcURL=jdbc:x://me:hunter2@db\nSocketPrivateKeyBytes=hunter2\nhunter2==",
        "ApiKey=hunter2\nPassword: hunter2\n# Password=hunter2\n[hunter2]\nPassword=hunter2",
    ],
)
def test_no_secret_is_printed(session, line):
    assert "hunter2" not in import_settings(DEFAULT + session + line, "a.cfg").toml()


@pytest.mark.parametrize(
    ("data", "why"),
    [
        ("", r"no \[SESSION\]"),
        (DEFAULT + CLIENT + "BeginString=FIXT.1.1", 'line 4: "FIXT.1.1" from "HUB" to "OMS": the'),
        (DEFAULT + CLIENT + "[DEFAULT]\nSenderCompID=B", "line 8: a second .* of line 3"),
        (CLIENT * 1001, "1,000 sessions"),
        (CLIENT + "".join(f"A{n}=1\n" for n in range(500)), "500 settings"),
        ("\n" * 50_001, "50,000 lines"),
        ("x" * 10_001, "10,000 characters"),
    ],
    ids=range(7),
)
def test_a_file_that_gives_nothing_sure_is_refused(data, why):
    with pytest.raises(ConfigError, match=why):
        import_settings(data, "a.cfg")


def test_whatever_the_values_the_output_passes_the_check():
    names = re.findall(r"(\w+)=", EXAMPLE)
    names += ["SessionQualifier", "SenderSubID", "HeartBtInt", "SSLEnable", "SocketCAFile", "User"]
    names += ["StartTime", "TimeZone", "SocketConnectHost1", "SocketConnectPort1", "Weekdays"]
    values = ["", "Y", "N", "0", "7", "a/b", 'a"b\\', "\x7f", "\x01", "a\u2028b", "x" * 300, "9.A"]
    values += ["token", "554", "10.0.0.1/8", "FIX.4.2", "initiator", "acceptor", "a, b", "{x}"]
    chance = random.Random(1)
    for _ in range(200):
        text = EXAMPLE
        for session in chance.choices([CLIENT, VENUE], k=3):
            text += session
            text += "".join(f"{name}={chance.choice(values)}\n" for name in chance.sample(names, 3))
        assert convert(text)[0]["venues"]["DARK"]["options"]["port"] == 9901
