#!/bin/sh
# Makes a certificate authority, the broker's certificate, and a password for each role and device.
# What exists is kept, so run it again to add a device.
#
#   ./make-secrets.sh [DEVICE_ID]...
#   BROKER_NAMES=DNS:broker.example.org,IP:192.0.2.10 ./make-secrets.sh    further names of the broker
set -eu
umask 077
cd "$(dirname "$0")"

for device in "$@"; do
  case $device in
    feeder | controller | console | viewer | "" | -* | *[!A-Za-z0-9_.~%-]*)
      echo "'$device' cannot be a device's login. Write its id as in its topics, and not as a role." >&2
      exit 2 ;;
  esac
done
mkdir -p secrets/broker

password() { openssl rand -hex 24; }

# certify NAME KEY CERTIFICATE DAYS [OPTION]...
certify() {
  name=$1 key=$2 certificate=$3 days=$4
  shift 4
  [ -f "$certificate" ] || openssl req -x509 -config /dev/null -subj "/CN=$name" -days "$days" \
    -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout "$key" -out "$certificate" \
    -addext subjectKeyIdentifier=hash "$@"
}

# login USER FILE VARIABLE_PREFIX. No password is ever on a command line.
login() {
  [ ! -f "$2" ] || return 0
  secret=$(password)
  printf '%s:%s\n' "$1" "$secret" >secrets/new
  mosquitto_passwd -U secrets/new
  { awk -F: -v user="$1" '$1 != user' secrets/broker/passwords; cat secrets/new; } >secrets/all
  cat secrets/all >secrets/broker/passwords
  rm secrets/new secrets/all
  printf '%s_USERNAME=%s\n%s_PASSWORD=%s\n' "$3" "$1" "$3" "$secret" >"$2"
}

certify "gridloop authority" secrets/ca.key secrets/ca.crt 3650 \
  -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
certify "gridloop broker" secrets/broker/server.key secrets/broker/server.crt 825 \
  -CA secrets/ca.crt -CAkey secrets/ca.key -addext authorityKeyIdentifier=keyid \
  -addext extendedKeyUsage=serverAuth \
  -addext "subjectAltName=DNS:localhost,IP:127.0.0.1${BROKER_NAMES:+,$BROKER_NAMES}"

touch secrets/broker/passwords
login feeder secrets/feeder.env GRIDLOOP_MQTT_FEEDER
login controller secrets/controller.env GRIDLOOP_MQTT_CONTROLLER
login console secrets/console.env GRIDLOOP_MQTT_CONSOLE
login viewer secrets/viewer.env GRIDLOOP_MQTT
for device in "$@"; do
  login "$device" "secrets/device-$device.env" MQTT
done

if [ ! -f .env ]; then # Compose reads this one
  for name in INFLUXDB_ADMIN INFLUXDB_WRITE INFLUXDB_READ GRAFANA_ADMIN; do
    printf '%s_PASSWORD=%s\n' "$name" "$(password)"
  done >.env
fi
{
  echo GRIDLOOP_INFLUXDB_USERNAME=controller
  sed -n s/^INFLUXDB_WRITE_/GRIDLOOP_INFLUXDB_/p .env
} >secrets/influxdb.env

# The broker's container has a user of its own. On this host, the folder above keeps others out.
chmod -R a+rX secrets/broker secrets/ca.crt
echo "The certificates and logins are in $PWD/secrets."
