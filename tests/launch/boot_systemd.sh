#!/bin/sh
# Makes systemd process 1 of the new namespaces that this is run in. It sees the machine read-only, and none of its units.
# $1 is the folder that it may write, with the units in $1/units. The other arguments are folders that services must read.
set -eu
[ $$ = 1 ]
site=$1
ip link set lo up
mount -t tmpfs -o mode=755 tmpfs /run

# Services do not run as root, and Python or the checkout may lie in root's home or in a private folder under /tmp.
number=0
for folder in "$@"; do
    number=$((number + 1))
    mkdir -p /run/kept/$number
    mount --bind "$folder" /run/kept/$number
done
mount -t tmpfs -o mode=755 tmpfs /root
mount -t tmpfs -o mode=1777 tmpfs /tmp
number=0
for folder in "$@"; do
    number=$((number + 1))
    mkdir -p "$folder"
    mount --bind /run/kept/$number "$folder"
    [ $number = 1 ] || mount -o remount,bind,ro "$folder"
    umount /run/kept/$number
done

mkdir /run/dev /run/dev/shm /run/dev/pts /run/empty
cp -a /dev/null /dev/zero /dev/random /dev/urandom /run/dev
chmod 1777 /run/dev/shm
mount --bind /run/dev /dev
mount -t tmpfs tmpfs /etc/systemd
mount -t tmpfs -o mode=755 tmpfs /var
mount -t tmpfs -o mode=755 tmpfs /sys
mkdir -p /sys/fs/cgroup
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount --bind -o ro /proc/sys /proc/sys
mount -o remount,bind,ro /

exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot,-sys_rawio,-bpf,-audit_control,-audit_write \
    env -i container=test SYSTEMD_UNIT_PATH="$site/units" SYSTEMD_GENERATOR_PATH=/run/empty \
    SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/run/empty /lib/systemd/systemd --system --unit=multi-user.target --log-target=null
