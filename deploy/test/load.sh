#!/bin/bash
# Three rivals propose their own value for load/1, load/2 and so on, each starting
# at another member. Each call adds "NUMBER EXIT_CODE OUTPUT" to /load/RIVAL.log.
# With the argument "chains", a fourth client writes a key and a log under a lock.
# They stop when /load/stop appears, or after 20 minutes.

goes_on() { [ ! -e /load/stop ] && [ $SECONDS -lt 1200 ]; }

rival() {
    local number=0 output
    while goes_on; do
        number=$((number + 1))
        output=$(yolmt propose "load/$number" "$1" --json --timeout 60s --endpoints "$2" 2>&1)
        echo "$number $? ${output//$'\n'/ }"
    done >"/load/$1.log"
}

# The pause is long enough for a renewal.
holder() {
    export YOLMT_ENDPOINTS=$1
    while goes_on; do
        yolmt lock run load/lock --ttl 3s -- bash -c \
            'yolmt key put load/key x --ttl 10s && yolmt log append load/log x && sleep 2'
    done >/dev/null
}

if [ "${1:-}" = chains ]; then holder member1:7701,member2:7701,member3:7701 & fi
rival a member1:7701,member2:7701,member3:7701 &
rival b member2:7701,member3:7701,member1:7701 &
rival c member3:7701,member1:7701,member2:7701 &
wait
