#!/guest/busybox sh
# The guest's first process. It makes a system of the host's programs, and runs /guest/job in it.
# Any failure ends it, upon which the kernel panics and QEMU exits.
#
# The serial ports are the console (ttyS0), the job's output (ttyS1) and its exit status (ttyS2).
# This shell prefers its own applets to the programs on the path.
set -eu

share_directory() {
    mkdir -p "$2"
    mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 "$1" "$2"
}

share_file() {
    share_directory "$1" "/guest/$1"
    mkdir -p "${2%/*}/"
    touch "$2"
    mount -o bind "/guest/$1/${2##*/}" "$2"
}

# Makes the kernel's modules loadable, and loads the lab's driver.
load_driver() {
    # The host's /usr/lib is read-only and may have no place for modules, so /lib is our own.
    mkdir /lib
    ln -s /usr/lib/* /lib
    rm -f /lib/modules
    share_directory modules /lib/modules

    # The lab binds the driver to each NIC when it needs one.
    echo 0 >/sys/bus/pci/drivers_autoprobe
    echo 0 >/sys/bus/virtio/drivers_autoprobe
    /sbin/modprobe "$1"
    echo 1 >/sys/bus/virtio/drivers_autoprobe

    # Opening these nodes loads their modules. On a real system systemd makes them.
    while read -r _ node device; do
        case $device in c[0-9]*:*)
            numbers=${device#c}
            mkdir -p "$(dirname "/dev/$node")"
            [ -e "/dev/$node" ] || mknod "/dev/$node" c "${numbers%:*}" "${numbers#*:}"
        esac
    done <"/lib/modules/$(uname -r)/modules.devname"
}

run() {
    status=0
    /usr/bin/env -i HOME=/root PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin "$@" \
        </dev/null >&3 2>&3 3>&- || status=$?
    # Changing a terminal's settings waits until its output has been sent.
    stty opost <&3
    echo "$status" >/dev/ttyS2
    poweroff -f -n
}

# The shell finds its applets through /proc.
/guest/busybox mkdir /proc
/guest/busybox mount -t proc proc /proc
mkdir -p /dev /root /run /sys /tmp /var/lib /var/log /var/tmp
chmod 755 /
chmod 1777 /tmp /var/tmp
ln -s usr/bin usr/sbin usr/lib64 /
ln -s /run /var/run
mount -t sysfs sysfs /sys
mount -t bpf -o mode=700 bpf /sys/fs/bpf
mount -t tracefs tracefs /sys/kernel/tracing
mount -t tmpfs -o mode=755 tmpfs /run
mount -t devtmpfs devtmpfs /dev
mkdir /dev/pts /dev/shm
mount -t devpts -o ptmxmode=666 devpts /dev/pts
mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
hostname guest
ip link set lo up
for module in /guest/modules/*; do
    insmod "$module"
done

exec 3<>/dev/ttyS1
stty 115200 -opost <&3
. /guest/job
