#!/bin/bash
# Packs a built binary into a .deb and prints the package's path.
# Usage: scripts/package.sh [BINARY [OUTPUT_DIRECTORY]]
set -euo pipefail
umask 022

root=$(cd "$(dirname "$0")/.." && pwd)
binary=${1:-$root/target/release/yolmt}
output=${2:-$root/target/package}
if [ ! -x "$binary" ]; then
    echo "package.sh: $binary is not a built binary; run 'make package'" >&2
    exit 1
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/debian/yolmt

# Writes standard input to a file of the package.
put() {
    mkdir -p "$(dirname "$tree/$1")"
    cat >"$tree/$1"
}

install -D -s "$binary" "$tree/usr/bin/yolmt"
put lib/systemd/system/yolmt.service <"$root/deploy/debian/yolmt.service"
put etc/default/yolmt <"$root/deploy/debian/yolmt.default"
"$binary" completions bash | put usr/share/bash-completion/completions/yolmt
"$binary" completions zsh | put usr/share/zsh/vendor-completions/_yolmt
"$binary" completions fish | put usr/share/fish/vendor_completions.d/yolmt.fish
"$binary" man | gzip -9n | put usr/share/man/man1/yolmt.1.gz
{
    echo "yolmt is under the MIT licence below or, at your choice, the Apache License 2.0"
    echo "(/usr/share/common-licenses/Apache-2.0)."
    echo
    cat "$root/LICENSE-MIT"
} | put usr/share/doc/yolmt/copyright

# dpkg-shlibdeps insists on a source package around it.
touch "$work/debian/control"
install -D -t "$tree/DEBIAN" "$root"/deploy/debian/{postinst,prerm,postrm}
libraries=$(cd "$work" && dpkg-shlibdeps -O "$tree/usr/bin/yolmt")
version=$("$binary" --version | cut -d ' ' -f 2 | tr - '~')
architecture=$(dpkg --print-architecture)
size=$(du -sk "$tree" | cut -f 1)

echo /etc/default/yolmt | put DEBIAN/conffiles
(cd "$tree" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum) | put DEBIAN/md5sums
put DEBIAN/control <<EOF
Package: yolmt
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The yolmt project} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: adduser, ${libraries#shlibs:Depends=}
Section: database
Priority: optional
Description: consensus as a service
 A cluster of yolmt members agrees on one value for each name, for ever.
 This package holds the member, its command line and a systemd unit.
EOF

mkdir -p "$output"
package=$output/yolmt_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$tree" "$package" >&2
echo "$package"
