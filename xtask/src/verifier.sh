#!/bin/busybox sh
# The first process of the guest of `cargo xtask verify`. It starts /upf-agent with each /NAME.toml. To the second serial
# port it writes files, each after a line "@@ FILE": NAME.log and, if the agent came up, NAME.metrics.
/bin/busybox --install -s /bin
mkdir -p /proc /sys /dev /run
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mount -t bpf bpf /sys/fs/bpf
stty -F /dev/ttyS1 raw
insmod /veth.ko*

ip link set lo up
for n in 3 6; do
    ip link add n$n type veth
    ip address add 198.18.$n.1/24 dev n$n
done
for link in n3 n6 veth0 veth1; do
    ip link set $link up
done

report() {
    echo "@@ $1"
    cat
} >/dev/ttyS1

try() {
    /upf-agent run --config "/$1.toml" >/run/log 2>&1 &
    agent=$!
    while kill -0 $agent 2>/dev/null; do
        if wget -q -O /run/metrics http://127.0.0.1:9090/metrics 2>/dev/null; then
            grep ^upf_xdp /run/metrics | report "$1.metrics"
            kill $agent
            break
        fi
        sleep 0.2
    done
    wait $agent
    # A serial port is slow, and a refusal's log can have a million lines.
    tail -n 2000 /run/log | report "$1.log"
    /upf-agent detach --config "/$1.toml"
}

uname -r | report kernel
for config in /*.toml; do
    try "$(basename "$config" .toml)"
done
reboot -f
