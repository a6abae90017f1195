#!/usr/bin/env bash
# Makes a base image from this machine's Node, npm and coreutils, for where none can be pulled.
# Usage: scripts/base-image.sh NAME [NODE_BINARY]
set -euo pipefail
name=$1
node=${2:-$(command -v node)}

container=$(buildah from scratch)
trap 'buildah rm "$container" >/dev/null' EXIT
root=$(buildah mount "$container")
mkdir -p "$root"/{usr/bin,usr/local/bin,usr/lib/node_modules,etc,tmp,root,proc,dev}
chmod 1777 "$root/tmp"
chmod 755 "$root"
ln -s usr/bin "$root/bin"

add() {
  cp -L "$1" "$root/usr/bin/$2"
  for library in $(ldd "$1" | grep -o '/[^ ]*'); do cp -L --parents "$library" "$root"; done
}
add "$node" node
for tool in sh env chmod chown ln mkdir sync; do add "$(type -P "$tool")" "$tool"; done
# Native modules and name look-ups load these later.
libraries=$(dirname "$(ldd "$node" | grep -o '/[^ ]*/libc\.so[^ ]*')")
for library in "$libraries"/lib{dl,pthread,rt,resolv,nss_dns,nss_files}.so.[0-9]; do
  [ ! -e "$library" ] || cp -L --parents "$library" "$root"
done
cp -rL "$(dirname "$(readlink -f "$(command -v npm)")")/.." "$root/usr/lib/node_modules/npm"
ln -s ../lib/node_modules/npm/bin/npm-cli.js "$root/usr/bin/npm"
cp -L /etc/ssl/certs/ca-certificates.crt "$root/etc/"
printf 'root:x:0:0::/root:/bin/sh\nnode:x:1000:1000::/home/node:/bin/sh\n' >"$root/etc/passwd"

buildah config --env PATH=/usr/local/bin:/usr/bin --env NODE_EXTRA_CA_CERTS=/etc/ca-certificates.crt \
  --env "npm_config_registry=$(npm config get registry)" "$container"
buildah commit --quiet "$container" "$name" >/dev/null
