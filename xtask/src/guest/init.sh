#!/busybox sh
# The guest's first process. If it exits, the kernel panics and QEMU stops.
set -e

if [ "$1" != switched ]; then
    /busybox mkdir -p /bin /host /memory /new
    /busybox --install -s /bin
    export PATH=/bin
    . /job
    for module in /modules/*.ko; do insmod "$module"; done

    # The host's files, read-only, under a layer in memory.
    share=trans=virtio,version=9p2000.L,msize=512000
    mount -t 9p -o $share,ro,cache=loose host /host
    mount -t tmpfs memory /memory
    mkdir /memory/upper /memory/work
    mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /new
    mount -t 9p -o $share results "/new$(chroot /new /usr/bin/realpath "$results")"
    mount -t proc proc /new/proc
    mount -t sysfs sys /new/sys
    mount -t cgroup2 cgroup /new/sys/fs/cgroup
    mount -t devtmpfs dev /new/dev
    mount -t tmpfs run /new/run
    mkdir /new/dev/pts /new/dev/shm /new/run/guest
    mount -t devpts pts /new/dev/pts
    mount -t tmpfs shm /new/dev/shm
    ln -s /proc/self/fd /new/dev/fd
    cp /busybox /init /job /new/run/guest
    exec switch_root /new /run/guest/busybox sh /run/guest/init switched
fi

. /run/guest/job
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

# The kernel loads qdiscs and congestion controls from here as they are asked for.
mkdir -p "/lib/modules/$(uname -r)"
mount --bind "$modules" "/lib/modules/$(uname -r)"
# No udev is here to make its device.
modprobe tun

# shellcheck disable=SC2086 # pairs of a name and an address
nameif $nics
ip link set lo up

cd "$folder"
port=$(echo /dev/vport*p1)
echo started >"${port%1}3"
status=0
/usr/bin/env -i HOME=/root "$@" <"${port%1}4" >"$port" 2>"${port%1}2" || status=$?
sync
echo $status >"${port%1}3"
# A write returns before QEMU has taken it.
sleep 0.5
poweroff -f
