import argparse

from sbxctl.display import note, print_json
from sbxctl.review import add_paths, tally
from sbxctl.session import connect

EXAMPLE = "sbxctl apply p3f9c2a71b04e\nsbxctl apply p3f9c2a71b04e src README.md"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID")
    add_paths(parser)
    parser.add_argument(
        "-f", "--force", action="store_true", help="overwrite what has changed on the host"
    )


def run(args: argparse.Namespace) -> int:
    params = {"id": args.id, "paths": args.paths or None, "force": args.force}
    result = connect().persist("changes.apply", **params)
    refused = result["refused"]
    if args.json:
        print_json(result)
        return int(bool(refused))
    for refusal in refused:
        note(f"not applied: {refusal['path']}: {refusal['message']}")
    if not args.force and any(refusal["reason"] == "conflict" for refusal in refused):
        note(f"--force overwrites the host's version; `sbxctl discard {result['id']}` keeps it")
    print(tally("applied", len(result["applied"]), result["pending"]))
    return int(bool(refused))
