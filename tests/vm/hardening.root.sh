# The command that doctor gives, and two profiles for test_hardening.py.
sh -c "$(python3 -c 'from sbxd.host import apparmor; print(apparmor.INSTALL.replace("sudo ", ""))')"
apparmor_parser -r <<'PROFILES'
abi <abi/4.0>,

profile no-secrets flags=(attach_disconnected) {
  capability, file, network, ptrace, signal, unix,
  deny /**/secret rw,
}

profile only-complains flags=(attach_disconnected, complain) {
}
PROFILES
