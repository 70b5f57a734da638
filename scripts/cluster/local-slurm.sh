#!/usr/bin/env bash
# Start a real one-node SLURM, run a command beside it, and stop it again. Needs root.
#
#   scripts/cluster/local-slurm.sh sbatch --wait slurm/run.sbatch
#   scripts/cluster/local-slurm.sh bash          # a shell in which sbatch, squeue and scancel work
#
# This SLURM has no authentication, so it lives in a network namespace that nothing else can
# reach. Its process namespace ends every daemon and job with the command.
# Exit status: the command's, or 77 if SLURM cannot run here.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

unavailable() { echo "no local SLURM: $*" >&2; exit 77; }

configuration() {
    local host
    host=$(hostname -s)
    cat <<END
ClusterName=local
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
SlurmdUser=root
AuthType=auth/none
CredType=cred/none
# A requeued job waits until its old credential expires: two minutes by default.
AuthInfo=cred_expire=5
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MailProg=/bin/true
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=$host NodeAddr=127.0.0.1 CPUs=4
PartitionName=local Nodes=ALL Default=YES State=UP
END
}

serve() {
    state=$(mktemp -d)
    trap 'rm -rf "$state"' EXIT
    trap 'exit 143' TERM
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo  # getaddrinfo wants an address besides 127.0.0.1

    unset "${!SLURM_@}" "${!SBATCH_@}" "${!SRUN_@}"  # those belong to a real cluster
    export SLURM_CONF=$state/slurm.conf
    export OMPI_MCA_mpi_yield_when_idle=1  # the node claims four CPUs, whatever it has
    mkdir "$state/controller" "$state/node"
    configuration >"$SLURM_CONF"
    slurmctld -D </dev/null &>"$state/slurmctld.log" &
    slurmd -D </dev/null &>"$state/slurmd.log" &

    until [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; do
        ((SECONDS < 120)) || { tail "$state"/*.log >&2; exit 1; }
        sleep 0.2
    done
    "$@"
}

(($#)) || { echo "usage: $0 COMMAND..." >&2; exit 2; }
((EUID == 0)) || unavailable "it needs root"
for tool in slurmctld slurmd sbatch ip unshare; do
    command -v "$tool" >/dev/null ||
        unavailable "$tool is missing; install slurmctld slurmd slurm-client libpmix-dev iproute2"
done
isolated=(unshare --net --pid --fork --kill-child --mount-proc)
"${isolated[@]}" true || unavailable "this machine allows no new namespaces"

export PATH
exec "${isolated[@]}" bash -euc "$(declare -f configuration serve); serve \"\$@\"" "$0" "$@"
