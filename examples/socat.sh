#!/bin/sh
# Run a command in a sandbox from a shell script, with socat and jq.
#   examples/socat.sh 'make test'
set -eu

socket=$(sbxctl daemon start --json | jq -r .socket)

# One JSON text on a line goes in, and one comes out. -t keeps socat waiting for it.
answer=$(
    jq -cn --arg command "${1:-uname -a}" --arg workspace "$PWD" \
        '{jsonrpc: "2.0", id: 1, method: "process.run", params: {$command, policy: {$workspace}}}' |
        socat -t 60 - "UNIX-CONNECT:\"$socket\""
)

printf '%s' "$answer" | jq -j '.result.stdout // empty'
printf '%s' "$answer" | jq -j '.result.stderr // .error.message + "\n"' >&2
exit "$(printf '%s' "$answer" | jq '.result.exit_code // 125')"
