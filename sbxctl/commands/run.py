import argparse

from sbxctl import flags, running

EXAMPLE = """\
sbxctl run -- python -m pytest
sbxctl run --network inherit --timeout 5m -- npm install"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "sbxctl run [flags] -- COMMAND [ARG]..."
    running.add_run_flags(parser)
    flags.add_policy_flags(parser)
    parser.add_argument("argv", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    params = {**running.command_params(args, args.argv), **flags.policy_params(args)}
    return running.run_command(args, params)
