#!/bin/sh
# Stands in, by the name that it is called with, for what a test host cannot run: it has no sshd and no systemd, and root is its only
# user. $HOSTS/ADDRESS holds the host's own directories, and `net`, the argument with which nsenter enters its network.
set -eu
case $(basename "$0") in
scp)
  [ "$1" = -rp ]
  cp -rp "$2" "$HOSTS/${3%:}/home/"
  ;;
ssh)
  [ "$1" = -t ]
  cd "$HOSTS/$2"
  exec nsenter "$(cat net)" unshare --mount sh -ec "
    mount --bind bin /usr/local/bin; mount --bind lib /var/lib; mount --bind etc /etc; cd home; $3"
  ;;
sudo) exec "$@" ;;
useradd)
  for user; do :; done
  echo "$user:x:0:0::/:/usr/sbin/nologin" >>/etc/passwd
  echo "$user:x:0:" >>/etc/group
  ;;
runuser)
  id "$2" >/dev/null
  shift 3
  exec "$@"
  ;;
systemctl) echo "$*" >>/etc/systemd/calls ;;
esac
