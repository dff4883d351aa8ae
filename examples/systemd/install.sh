#!/bin/sh
# Installs and starts a daemon under systemd. Run it as root. It never overwrites an existing config file.
#   install.sh tracker [ORIGIN]
#   install.sh agent TRACKER TOKEN-FILE
set -eu
here=$(dirname "$0")

# Copies the example config $1 to /etc/peercache. If $3 is given, it becomes the value of the key $2.
configure() {
  [ ! -e "/etc/peercache/$1" ] || { echo "/etc/peercache/$1 is left as it is" >&2; return; }
  KEY=${2-} VALUE=${3-} awk '
    ENVIRON["VALUE"] != "" && $0 ~ "^#?" ENVIRON["KEY"] " =" { $0 = ENVIRON["KEY"] " = \047" ENVIRON["VALUE"] "\047" }
    { print }' "$here/$1" >"/etc/peercache/$1"
  chmod 644 "/etc/peercache/$1"
}

# Makes the tracker's unit wait until the origin named in its config is mounted.
wait_for_origin() {
  dropin=/etc/systemd/system/peercache-tracker.service.d/origin.conf
  path=$(sed -nE "s/^[[:space:]]*origin[[:space:]]*=[[:space:]]*('(\/[^']*)'|\"(\/[^\"]*)\").*/\2\3/p" /etc/peercache/tracker.toml)
  [ -n "$path" ] || { rm -f "$dropin"; return; }
  install -d -m 755 "${dropin%/*}"
  printf '[Unit]\nRequiresMountsFor="%s"\n' "$(printf %s "$path" | sed 's/["\\]/\\&/g; s/%/%%/g')" >"$dropin"
  chmod 644 "$dropin"
}

case "${1-} $#" in
  'tracker 1' | 'tracker 2' | 'agent 3') ;;
  *) echo "usage: $0 tracker [ORIGIN] | agent TRACKER TOKEN-FILE" >&2; exit 2 ;;
esac
[ "$1" = agent ] || [ $# = 1 ] || origin=$(cd "$2" && pwd -P)

install -d -m 755 /etc/peercache /etc/sysusers.d /etc/systemd/system
install -m 644 "$here/sysusers.conf" /etc/sysusers.d/peercache.conf
systemd-sysusers /etc/sysusers.d/peercache.conf
if [ "$1" = tracker ]; then
  configure tracker.toml origin "${origin-}"
  wait_for_origin
  configure weed.toml
  install -m 644 "$here/peercache-weed.service" "$here/peercache-weed.timer" /etc/systemd/system/
else
  install -m 600 "$3" /etc/peercache/agent.token
  configure agent.toml tracker "$2"
fi
install -m 644 "$here/peercache-$1.service" /etc/systemd/system/
systemctl daemon-reload
systemctl enable --quiet "peercache-$1.service"
systemctl restart "peercache-$1.service"
echo "peercache-$1 is running; its settings are in /etc/peercache/$1.toml"
