#!/bin/sh
# Removes the lab whose directory holds this script: its processes, namespaces, mounts and files.
dir=$(cd "$(dirname "$0")" && pwd -P) || exit 1
case ${dir##*/} in
    upfront-?*) lab=${dir##*/upfront-} ;;
    *) echo "$dir is not a lab's directory" >&2; exit 1 ;;
esac

for path in /run/netns/"$lab"-*; do
    [ -e "$path" ] || continue
    namespace=${path##*/}
    for pid in $(ip netns pids "$namespace"); do
        kill -KILL "$pid" 2>/dev/null
    done
    ip netns delete "$namespace"
done
for path in "$dir"/*/; do
    mountpoint -q "$path" && umount --lazy "$path"
done
rm -rf --one-file-system "$dir"
