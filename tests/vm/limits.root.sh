fallocate --length 256M /swap
chmod 600 /swap
mkswap --quiet /swap
swapon /swap

# A cgroup handed over without systemd, with one process of the user's in it.
mkdir /sys/fs/cgroup/handed
chown -R dev: /sys/fs/cgroup/handed
setpriv --reuid dev --regid dev --clear-groups sleep infinity >/dev/null 2>&1 &
echo $! >/sys/fs/cgroup/handed/cgroup.procs
