"""Seccomp filters: written once in the OCI runtime spec's form, and compiled from that to BPF."""

import errno
import os
import platform
import tempfile
from functools import cache, lru_cache

from msgspec import Struct

from sbxd.errors import BackendUnavailable
from sbxd.policy.plan import Plan


class Arg(Struct, frozen=True, rename="camel"):
    index: int
    op: str
    value: int
    value_two: int = 0


class Rule(Struct, frozen=True, rename="camel", omit_defaults=True):
    names: tuple[str, ...]
    action: str
    errno_ret: int | None = None
    args: tuple[Arg, ...] = ()


class Profile(Struct, frozen=True, rename="camel", omit_defaults=True):
    default_action: str
    default_errno_ret: int | None = None
    architectures: tuple[str, ...] = ()
    syscalls: tuple[Rule, ...] = ()


# Calls through any other entry point are killed, so none gets around a rule.
_ARCHITECTURES = {
    "x86_64": ("SCMP_ARCH_X86_64", "SCMP_ARCH_X86"),
    "aarch64": ("SCMP_ARCH_AARCH64", "SCMP_ARCH_ARM"),
}
_REFUSED = (
    "unshare setns mount umount umount2 pivot_root mount_setattr move_mount open_tree fsopen "
    "fsconfig fsmount fspick open_by_handle_at bpf perf_event_open userfaultfd add_key keyctl "
    "request_key kexec_load kexec_file_load init_module finit_module delete_module reboot swapon "
    "swapoff acct syslog quotactl iopl ioperm"
)
# Programs fall back when a call seems not to exist. A filter cannot read clone3's flags.
_ABSENT = "clone3 io_uring_setup io_uring_enter io_uring_register"
_CLONE_NEW = (0x20000, 0x2000000, 0x4000000, 0x8000000, 0x10000000, 0x20000000, 0x40000000)
_CLONE_THREAD = 0x10000
_TIOCSTI, _TIOCLINUX = 0x5412, 0x541C
_AF_VSOCK = 40  # reaches a virtual machine's host from any network namespace
_INT = 0xFFFFFFFF  # the kernel ignores the upper half of these arguments


def _refuse(names: str, *args: Arg, code: int = errno.EPERM) -> Rule:
    return Rule(tuple(names.split()), "SCMP_ACT_ERRNO", code, args)


def _masked(index: int, mask: int, value: int) -> Arg:
    return Arg(index, "SCMP_CMP_MASKED_EQ", mask, value)


def _allowing(*rules: Rule) -> Profile:
    architectures = _ARCHITECTURES.get(platform.machine(), ())
    return Profile("SCMP_ACT_ALLOW", architectures=architectures, syscalls=rules)


@cache
def default() -> Profile:
    """The filter on everything in a sandbox, the guest included."""
    return _allowing(
        _refuse(_REFUSED),
        _refuse(_ABSENT, code=errno.ENOSYS),
        *(_refuse("clone", _masked(0, flag, flag)) for flag in _CLONE_NEW),
        *(_refuse("ioctl", _masked(1, _INT, request)) for request in (_TIOCSTI, _TIOCLINUX)),
        _refuse("socket", _masked(0, _INT, _AF_VSOCK)),
        # Debuggers work on a command's own processes, but not on the guest.
        _refuse("ptrace", _masked(1, _INT, 1)),
        _refuse("process_vm_readv process_vm_writev", _masked(0, _INT, 1)),
    )


@cache
def for_gvisor() -> Profile:
    # Unlike Linux, gVisor delivers any signal to PID 1. These now succeed and do nothing.
    senders = "kill tkill tgkill rt_sigqueueinfo rt_tgsigqueueinfo"
    return _allowing(*default().syscalls, _refuse(senders, _masked(0, _INT, 1), code=0))


def command_filters(plan: Plan) -> list[bytes]:
    """What the guest adds for each command, being unable to live under it itself."""
    profiles = []
    if not plan.subprocesses:
        threads_only = _refuse("clone", _masked(0, _CLONE_THREAD, 0))
        absent = _refuse("clone3", code=errno.ENOSYS)
        profiles.append(_allowing(_refuse("fork vfork"), threads_only, absent))
    return [to_bpf(profile) for profile in profiles]


@lru_cache(maxsize=32)
def to_bpf(profile: Profile) -> bytes:
    try:
        import pyseccomp
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendUnavailable(
            f"libseccomp cannot be loaded ({error})", "install the libseccomp2 package"
        ) from None

    def action(name: str, code: int | None) -> int:
        if name == "SCMP_ACT_ERRNO":
            return int(pyseccomp.ERRNO(errno.EPERM if code is None else code))
        return int(getattr(pyseccomp, name.removeprefix("SCMP_ACT_")))

    program = pyseccomp.SyscallFilter(action(profile.default_action, profile.default_errno_ret))
    for name in profile.architectures:
        architecture = getattr(pyseccomp.Arch, name.removeprefix("SCMP_ARCH_"))
        if not program.exist_arch(architecture):
            program.add_arch(architecture)
    for rule in profile.syscalls:
        args = [
            pyseccomp.Arg(
                arg.index,
                getattr(pyseccomp, arg.op.removeprefix("SCMP_CMP_")),
                arg.value,
                arg.value_two,
            )
            for arg in rule.args
        ]
        for name in rule.names:
            # Like the runtimes, pass over a call that is newer than this libseccomp.
            if pyseccomp.resolve_syscall(pyseccomp.Arch.NATIVE, name) != -1:
                program.add_rule(action(rule.action, rule.errno_ret), name, *args)
    with tempfile.TemporaryFile() as file:
        program.export_bpf(file)
        return os.pread(file.fileno(), 1 << 20, 0)
