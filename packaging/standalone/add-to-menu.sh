#!/bin/sh
# Adds the Atlasmith in this folder to your desktop's menu. Run it again if you move the folder.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
data=${XDG_DATA_HOME:-$HOME/.local/share}
mkdir -p "$data/applications" "$data/icons/hicolor/scalable/apps"
cp "$here/atlasmith.svg" "$data/icons/hicolor/scalable/apps/"

# A desktop entry escapes a quoted path twice, and doubles a percent sign.
program=$(printf '%s' "$here/atlasmith" | sed -e 's/["`$\\]/\\&/g' -e 's/\\/\\\\/g' -e 's/%/%%/g')
{
    grep -v '^Exec=' "$here/atlasmith.desktop"
    printf 'Exec="%s" %%f\n' "$program"
} > "$data/applications/atlasmith.desktop"
echo "Atlasmith is in the menu. To take it out, delete $data/applications/atlasmith.desktop"
