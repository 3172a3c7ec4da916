#!/bin/sh
# Usage: supervise.sh FOLDER COMMAND...
#
# Runs a test's server until standard input gives a line or ends, and then removes FOLDER. The test runner holds the other
# end of that pipe, and the system closes it however the runner dies, so not even `kill -9` leaves a server behind.
folder=$1
shift

# A background job would get /dev/null as its input, so the pipe gets a second descriptor.
exec 3<&0
"$@" 3<&- &
server=$!
# The data is thrown away, and SIGKILL also ends a server that is stuck in a script.
{
    read -r _ <&3
    kill -s KILL "$server"
} &
watcher=$!

wait "$server" 2>/dev/null
status=$?
kill "$watcher" 2>/dev/null
rm -rf "$folder"
exit "$status"
