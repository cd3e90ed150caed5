#!/usr/bin/env bash
# Starts three members, races two proposals, kills a member, decides without it, restarts it and
# shows that it holds the same decisions. Then kills the holder of a lock, which passes on. Fails if
# any step gives a wrong answer.
set -euo pipefail

binary=${YOLMT_BIN:-$(dirname "$0")/../target/demo/yolmt}
unset "${!YOLMT_@}"
export YOLMT_TIMEOUT=60s

fail() {
    echo "demo: $*" >&2
    exit 1
}
step() { printf '\n== %s\n' "$*"; }
yolmt() { "$binary" "$@"; }

[[ -x $binary ]] || fail "$binary is not there; run 'make demo' or set YOLMT_BIN"

directory=$(mktemp -d -t yolmt-demo-XXXXXX)
pids=()
clean_up() {
    local status=$? running
    # Only jobs that still run: the id of one that has ended may be another process's by now.
    mapfile -t running < <(jobs -rp)
    { kill -KILL "${running[@]}"; wait; } 2>/dev/null || true
    ((status == 0)) || tail -n 5 "$directory"/*.log >&2 || true
    rm -rf "$directory"
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

# Nine ports that no socket uses, below the range that outgoing connections take theirs from.
ports_are_free() {
    local port
    for port in $(seq $((base + 1)) $((base + 9))); do
        ! grep -qs ":$(printf %04X "$port") " /proc/net/tcp /proc/net/tcp6 || return 1
    done
}
for attempt in {1..100}; do
    base=$((12000 + RANDOM % 300 * 10))
    ports_are_free && break
    ((attempt < 100)) || fail "found no free ports"
done
client() { echo "127.0.0.1:$((base + $1))"; }
members=1=127.0.0.1:$((base + 4)),2=127.0.0.1:$((base + 5)),3=127.0.0.1:$((base + 6))
YOLMT_ENDPOINTS=$(client 1),$(client 2),$(client 3)
export YOLMT_ENDPOINTS

start() {
    "$binary" serve --id "$1" --members "$members" --listen "$(client "$1")" \
        --metrics-listen "127.0.0.1:$((base + 6 + $1))" --data-dir "$directory/member-$1" \
        >>"$directory/member-$1.log" 2>&1 &
    pids[$1]=$!
}

# wait_for MEMBER WHAT COMMAND...
wait_for() {
    local deadline=$((SECONDS + 60))
    until "${@:3}" >/dev/null 2>&1; do
        kill -0 "${pids[$1]}" 2>/dev/null || fail "member $1 has ended"
        ((SECONDS < deadline)) || fail "member $1 is not $2 after 60 s"
        sleep 0.1
    done
}
wait_ready() { wait_for "$1" ready yolmt status --endpoints "$(client "$1")"; }

step "Starting three members, each with its own database"
for id in 1 2 3; do start "$id"; done
for id in 1 2 3; do wait_ready "$id"; done
yolmt status || true

step "Two workers claim job 81 at once, through different members"
workers=(worker-a worker-b)
racers=()
for index in 0 1; do
    "$binary" propose --endpoints "$(client $((index + 1)))" jobs/81/owner "${workers[index]}" \
        >"$directory/answer-$index" 2>>"$directory/workers.log" &
    racers+=($!)
done
winners=()
for index in 0 1; do
    code=0
    wait "${racers[index]}" || code=$?
    case $code in
    0) winners+=("${workers[index]}") outcome=won ;;
    3) outcome=lost ;;
    *) fail "${workers[index]} failed with exit code $code" ;;
    esac
    echo "${workers[index]} $outcome: the decision is $(<"$directory/answer-$index")"
done
((${#winners[@]} == 1)) || fail "${#winners[@]} workers won"
for index in 0 1; do
    [[ $(<"$directory/answer-$index") == "${winners[0]}" ]] || fail "the workers disagree"
done

step "Killing member 3 with SIGKILL"
{ kill -KILL "${pids[3]}"; wait "${pids[3]}"; } 2>/dev/null || true

step "The other two decide job 82 without it"
owner=$(yolmt propose jobs/82/owner worker-c)
[[ $owner == worker-c ]] || fail "job 82 went to '$owner'"
echo "worker-c won: the decision is $owner"
yolmt status || true

step "Restarting member 3, which catches up by itself"
start 3
expected=$(printf 'jobs/81/owner\t%s\njobs/82/owner\tworker-c' "${winners[0]}")
# A listing asks no other member, so it shows what this one holds.
holds_all() { [[ $(yolmt list --timeout 2s --endpoints "$(client "$1")") == "$expected" ]]; }
for id in 1 2 3; do
    wait_for "$id" "holding the same decisions" holds_all "$id"
    echo "member $id holds:"
    yolmt list --endpoints "$(client "$id")" | sed 's/^/  /'
done

step "A late claim through member 3 changes nothing"
code=0
owner=$(yolmt propose --endpoints "$(client 3)" jobs/82/owner worker-d 2>/dev/null) || code=$?
[[ $code == 3 && $owner == worker-c ]] || fail "the late claim got '$owner' and exit code $code"
echo "worker-d lost: the decision is $owner"

# hold WORKER: runs a command under the lock, which writes down its token and then sleeps.
hold() {
    # shellcheck disable=SC2016
    "$binary" lock run billing --ttl 3s --value "$1" -- \
        sh -c 'echo "$YOLMT_LOCK_TOKEN" >"$0"; exec sleep 600' "$directory/token-$1" \
        >>"$directory/workers.log" 2>&1 &
}
# wait_token WORKER: prints the token once that worker's command runs.
wait_token() {
    local deadline=$((SECONDS + 60))
    until [[ -s $directory/token-$1 ]]; do
        ((SECONDS < deadline)) || fail "$1 does not hold the lock after 60 s"
        sleep 0.05
    done
    cat "$directory/token-$1"
}

step "Two workers want the lock 'billing', which has a TTL of 3 s"
hold worker-a
first=$!
old_token=$(wait_token worker-a)
hold worker-b
second=$!
echo "worker-a holds the lock, with token $old_token; worker-b waits"
yolmt key put billing/total 100 --fencing-token "$old_token" >/dev/null
[[ ! -e $directory/token-worker-b ]] || fail "both workers hold the lock"

step "Killing worker-a with SIGKILL, so that it cannot release the lock"
{ kill -KILL "$first"; wait "$first"; } 2>/dev/null || true
killed_at=${EPOCHREALTIME/[.,]/}
new_token=$(wait_token worker-b)
waited_ms=$(((${EPOCHREALTIME/[.,]/} - killed_at) / 1000))
((new_token > old_token)) || fail "the token went from $old_token to $new_token"
echo "after $waited_ms ms worker-b holds the lock, with token $new_token"
yolmt key put billing/total 200 --fencing-token "$new_token" >/dev/null
code=0
yolmt key put billing/total 150 --fencing-token "$old_token" 2>/dev/null || code=$?
total=$(yolmt key get billing/total)
[[ $code == 7 && $total == 200 ]] || fail "the old token got exit code $code, and the total is $total"
echo "a late write with token $old_token is refused: the total stays $total"
{ kill -TERM "$second"; wait "$second"; } 2>/dev/null || true

step "Done. To get a cluster of your own, run: $(realpath "$binary") dev"
