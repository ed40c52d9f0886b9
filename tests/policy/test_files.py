"""Policy and config files as people save them."""

import codecs

import pytest

from tests.support.daemon import RpcError

CLEAN = """\
# caf\u00e9
[sandbox]
network = "deny"
workspace_access = "none"
max_output_bytes = 536870912
timeout = 90
fs_deny = ["{home}/data"]
"""


@pytest.fixture
def load(daemon, scratch):
    def loaded(data):
        path = scratch / "policy.toml"
        path.write_bytes(
            data if isinstance(data, bytes) else data.format(home=daemon.home).encode()
        )
        return daemon.call("policy.inspect", caller={"policy_file": path})["policy"]

    return loaded


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_encodings_and_line_ends(load, daemon, mark, encoding):
    saved = mark + CLEAN.format(home=daemon.home).replace("\n", "\r\n").encode(encoding)
    assert load(saved) == load(CLEAN)
    assert load(saved)["fs_deny"] == [f"{daemon.home}/data"]


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ('"deny"', '"Deny"'),
        ('"deny"', '{{ kind = " DENY " }}'),
        ('"none"', '"None"'),
        ("{home}/data", "~/data"),
        *[("536870912", f'"{size}"') for size in ("512MB", "512MiB", "512 m", "0.5G")],
        *[("90", time) for time in ('"1m30s"', '"1.5 min"', '"90"', "{{ secs = 90, nanos = 0 }}")],
    ],
)
def test_spellings(load, clean, typed):
    assert load(CLEAN.replace(clean, typed)) == load(CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[sandbox]\nmax_output_bytes = "1,5G"', "max_output_bytes: '1,5G' is not a size"),
        ('[sandbox]\nmax_output_bytes = "1.500"', "max_output_bytes: '1.500' is not a size"),
        ('[sandbox]\ntimeout = "1:30"', "timeout: '1:30' is not a duration"),
        ('[sandbox]\nfs_deny = "/data"', "fs_deny is text in quotes.*write a list"),
        ('[sandbox]\nfs_deny = ["$HOME/data"]', "fs_deny: .* not an absolute path"),
        ('[sandbox]\nfs_deny = ["/data "]', "fs_deny: .* ends in white space"),
        ('[sandbox]\nfs_deny = ["/data/*.key"]', "fs_deny: .* looks like a pattern"),
        ('[sandbox]\nFS_DENY = ["/data"]', "unknown key 'FS_DENY'.*did you mean 'fs_deny'"),
        ('fs_deny = ["/data"]\n[sandbox]', "fs_deny is outside the"),
        ('[Sandbox]\nfs_deny = ["/data"]', "did you mean 'sandbox'"),
        ("[sandbox]\nmax_output_bytes = 512MB", "not valid TOML.*line 2.*max_output_bytes"),
        ('[sandbox]\n[sandbox.env]\nA = "1"\nnetwork = "deny"', "env: 'network' is a policy key"),
        ("", "sandbox"),
        (b'[sandbox]\nfs_deny = ["/caf\xe9"]', "line 2 is neither UTF-8"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_name_and_the_cause(load, text, message):
    with pytest.raises(RpcError, match=f"policy.toml: .*{message}"):
        load(text)


def test_a_broken_config_stops_the_daemon_from_starting_and_says_why(new_daemon):
    daemon = new_daemon(config="[daemon]\npool_sise = 1\n")
    ran = daemon.ctl("run", "--", "true")
    assert ran.returncode == 125 and str(daemon.config) in ran.stderr and "pool_size" in ran.stderr


def test_an_edited_config_counts_from_the_next_call(new_daemon):
    daemon = new_daemon()
    assert daemon.call("process.run", command="echo $A")["stdout"] == "\n"
    daemon.config.write_bytes('[sandbox]\r\nenv = { A = "set" }\r\n'.encode("utf-16"))
    assert daemon.call("process.run", command="echo $A")["stdout"] == "set\n"
    daemon.config.write_text("[sandbox")
    with pytest.raises(RpcError, match="not valid TOML"):
        daemon.call("process.run", command="true")
