#!/bin/bash
# Three rivals propose their own value for load/1, load/2 and so on, each starting
# at another member. Each call adds "NUMBER EXIT_CODE OUTPUT" to /load/RIVAL.log.
# They stop when /load/stop appears, or after 20 minutes.

rival() {
    local number=0 output
    while [ ! -e /load/stop ] && [ $SECONDS -lt 1200 ]; do
        number=$((number + 1))
        output=$(yolmt propose "load/$number" "$1" --json --timeout 60s --endpoints "$2" 2>&1)
        echo "$number $? ${output//$'\n'/ }"
    done >"/load/$1.log"
}

rival a member1:7701,member2:7701,member3:7701 &
rival b member2:7701,member3:7701,member1:7701 &
rival c member3:7701,member1:7701,member2:7701 &
wait
