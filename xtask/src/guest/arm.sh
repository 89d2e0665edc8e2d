#!/busybox sh
# The ARM guest's first process. If it exits, the kernel panics and QEMU stops.
set -e
/busybox mkdir -p /box /proc /sys /dev /run /tmp /var/run
/busybox --install -s /box
export PATH=/usr/sbin:/usr/bin:/sbin:/bin:/box
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
for module in /modules/*.ko; do insmod "$module"; done
uname -rm
# busybox's shell would run its own.
ip=$(which ip)

# A host in a namespace of its own, behind the port of the same name.
host() {
    $ip netns add "$1"
    $ip link add "$1" type veth peer name eth0 netns "$1"
    $ip address add "$2.1/24" dev "$1"
    $ip link set "$1" up
    $ip -n "$1" address add "$2.2/24" dev eth0
    $ip -n "$1" link set eth0 up
    $ip -n "$1" route add default via "$2.1"
}
host lan0 10.1.0
host wan0 10.2.0
echo 1 >/proc/sys/net/ipv4/ip_forward
$ip netns exec wan0 iperf3 --server --daemon

try() {
    weir run "$@" &
    until weir stats >/dev/null 2>&1; do kill -0 $! && sleep 1 || exit; done
    $ip netns exec lan0 iperf3 --client 10.2.0.2 --bytes 4M | tail -n 4
    weir stats --json >/tmp/stats
    kill $!
    wait $!
    grep -o '"offload": *"[a-z]*"' /tmp/stats | sort -u
    # At least a megabyte has been through the queue.
    grep -E -o '"sent_bytes": *[0-9]{7,}' /tmp/stats
}
try --port lan0 --port wan0 --rate 10mbit
try --interface wan0 --upload 10mbit --download 10mbit
echo PASSED
poweroff -f
