#!/bin/sh
# Installs the htring node of this folder, checks the host, and starts the node. Run it as root.
# It replaces no file, and after a failure it can be run again.
set -eu
cd "$(dirname "$0")"

fail() {
  echo "error: $*" >&2
  exit 1
}

# Calls a function with each file, its directory, its mode and its group.
each_file() {
  "$1" htring /usr/local/bin 755 root
  "$1" htring.service /etc/systemd/system 644 root
  for file in cluster.toml node.env ca.crt node.crt node.key cluster.key admin.pw app.pw; do
    "$1" "$file" /etc/htring 640 htring
  done
}

check() {
  [ ! -e "$2/$1" ] || cmp -s "$1" "$2/$1" || fail "$2/$1 exists and differs, so nothing was installed"
}

# A copy that is cut short must not stand in the way of the next try.
copy() {
  install -m "$3" -g "$4" "$1" "$2/.$1.new"
  mv "$2/.$1.new" "$2/$1"
}

[ "$(id -u)" = 0 ] || fail "run this as root"
each_file check

id htring >/dev/null 2>&1 || useradd --system --user-group --shell /usr/sbin/nologin htring
install -d -m 750 -g htring /etc/htring
install -d -m 700 -o htring -g htring /var/lib/htring
each_file copy

id=$(sed -n 's/^HTRING_ID=//p' node.env)
cd /
runuser -u htring -- /usr/local/bin/htring doctor --config /etc/htring/cluster.toml --id "$id" --data /var/lib/htring ||
  fail "node $id is installed and not started; repair what has FAILED, and run this again"
systemctl daemon-reload
systemctl enable --now htring
echo "node $id runs"
