import argparse

from sbxctl.main import VERBS, parser_for

EXAMPLE = """\
sbxctl completion bash > ~/.local/share/bash-completion/completions/sbxctl
sbxctl completion zsh > ~/.zfunc/_sbxctl
sbxctl completion fish > ~/.config/fish/completions/sbxctl.fish"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash", "zsh", "fish"))


def run(args: argparse.Namespace) -> int:
    import shtab

    paths = {"DIR": shtab.DIRECTORY, "FILE": shtab.FILE, "PATH": shtab.FILE}
    root = argparse.ArgumentParser(prog="sbxctl")
    root.add_argument("--version", action="store_true", help="print the version")
    verbs = root.add_subparsers()
    for verb, text in VERBS.items():
        parser = verbs.add_parser(verb, help=text, parents=[parser_for(verb)], add_help=False)
        for action in parser._actions:
            if action.metavar in paths:
                vars(action)["complete"] = paths[str(action.metavar)]
    print(shtab.complete(root, args.shell))
    return 0
