#!/usr/bin/env bash
# Fit the influenza example through a real one-node Slurm, which this script starts and stops.
# Run it as root, with `calibrant` on the PATH and Debian's slurm-wlm, munge and iproute2 installed.
# It touches no system configuration, and its daemons live in a network namespace of their own.
set -euo pipefail
[ -n "${INSIDE:-}" ] || INSIDE=1 exec unshare --net "$0" "$@"
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm resolves no name on a machine with only 127.0.0.1

work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
daemons=()
trap 'kill "${daemons[@]}"; wait; rm -rf "$work"' EXIT

mungekey --create --keyfile munge.key
munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
  --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" 2>munge.log &
daemons+=($!)

export SLURM_CONF=$work/slurm.conf
mkdir state spool
cat >slurm.conf <<END
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=node NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=short Nodes=node Default=YES State=UP
END
sleep 1
slurmctld -D 2>slurmctld.log &
daemons+=($!)
slurmd -D -N node 2>slurmd.log &
daemons+=($!)
timeout 60 sh -c 'until sinfo --noheader | grep -q idle; do sleep 1; done' || { cat ./*.log; exit 1; }
sinfo --version

calibrant init --example influenza flu
cat >>flu/study.toml <<END

[executor]
name = "slurm"
jobs = 2
memory = "1GB"
walltime = "00:10:00"
queue = "short"
options = { interface = "lo" }
END
timeout 500 calibrant run flu --json >result.json &
study=$!

# Once runs are coming in, take the jobs away, as their time limit would.
timeout 200 sh -c 'until [ -d flu/study.calibrant/best ]; do sleep 0.2; done'
scancel --name calibrant
wait $study

grep '"loss": 17.158' result.json
grep '"failed": 0' result.json
timeout 60 sh -c 'until [ -z "$(squeue --noheader)" ]; do sleep 1; done'
echo "The fit is right after $(scontrol show jobs | grep -c ^JobId) jobs, and none is left."
