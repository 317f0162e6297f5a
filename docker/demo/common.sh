# Each container makes its own key pair in /state. Only public keys pass through the shared /public.
trap 'exit 1' TERM INT
mkdir -p keys

publish() {
  cp "keys/$1.key" "/public/$1.new"
  mv "/public/$1.new" "/public/$1.key"
}

fetch() {
  for _ in $(seq 600); do
    cp "/public/$1.key" keys/ 2>/dev/null && return
    sleep 0.5
  done
  echo "$1 has not published its key" >&2
  return 1
}

# Keep one file of a seeded simulation.
simulate() {
  distsparse simulate fixed --sensors 4 --out /tmp/all --overwrite >/dev/null
  mv "/tmp/all/$1" .
  rm -r /tmp/all
}
