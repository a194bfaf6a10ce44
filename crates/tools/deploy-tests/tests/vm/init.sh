#!/bin/busybox sh
# The guest's first process. Its root is the host's, read-only, under a layer in memory, without the host's services.
set -e
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done
mkdir /host /layer /guest
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
mount -t tmpfs -o size=80% tmpfs /layer
mkdir /layer/upper /layer/work
mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work overlay /guest
cd /guest
for dir in etc/systemd var/lib var/log usr/local usr/lib/systemd/system-generators usr/lib/systemd/system; do
    mkdir -p $dir
    mount -t tmpfs -o mode=755 tmpfs $dir
done
mkdir -p var/lib/dpkg etc/systemd/system
touch var/lib/dpkg/status
rm -rf etc/fstab etc/upfront etc/dpkg/dpkg.cfg.d .dockerenv

units=usr/lib/systemd/system
for unit in sysinit.target basic.target multi-user.target systemd-journald.service systemd-journald.socket; do
    cp /host/$units/$unit $units
done
cat >$units/test-shell.service <<'UNIT'
[Unit]
Wants=basic.target systemd-journald.service
After=basic.target systemd-journald.service
[Service]
ExecStart=sh -c 'stty -F /dev/ttyS1 raw -echo; exec >/dev/ttyS1 2>&1; echo "@@ 0"; cat /dev/ttyS1 | sh'
UNIT
exec switch_root /guest /usr/lib/systemd/systemd --unit=test-shell.service
