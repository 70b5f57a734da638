#!/usr/bin/env bash
# Start a real SLURM with four CPUs, run a command beside it, and stop it again. Needs root.
#
#   scripts/cluster/local-slurm.sh sbatch --wait --ntasks=4 slurm/run.sbatch
#   scripts/cluster/local-slurm.sh --nodes 2 bash    # a shell with sbatch, squeue and scancel
#
# --nodes is 1, 2 or 4. Each node has its own network, name and /dev/shm, and all share the files.
# This SLURM has no authentication, so it lives in network namespaces that nothing else can
# reach. Its process namespace ends every daemon and job with the command.
# Exit status: the command's, or 77 if SLURM cannot run here.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

unavailable() { echo "no local SLURM: $*" >&2; exit 77; }

configuration() {
    cat <<END
ClusterName=local
SlurmctldHost=$(hostname -s)($subnet.254)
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
SlurmdSpoolDir=$state/%n
TmpFS=$state/%n
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/%n.pid
NodeName=node[1-$nodes] NodeAddr=$subnet.[1-$nodes] CPUs=$((4 / nodes)) RealMemory=$((megabytes / nodes))
PartitionName=local Nodes=ALL Default=YES State=UP
END
}

# Runs in the node's new namespaces, and plugs it into the network of process 1.
run_node() {
    hostname "node$1"
    mount -t tmpfs shm /dev/shm
    ip link add eth0 type veth peer name "node$1" netns 1
    nsenter --target 1 --net ip link set "node$1" master bridge0 up
    ip address add "$2/24" dev eth0
    ip link set eth0 up
    ip link set lo up
    exec slurmd -D
}

serve() {
    nodes=$1 subnet=10.77.1 state=$(mktemp -d)
    megabytes=$(($(getconf _PHYS_PAGES) * $(getconf PAGESIZE) / 2 ** 20))
    shift
    trap 'rm -rf "$state"' EXIT
    trap 'exit 143' TERM
    ip link set lo up
    ip link add bridge0 up type bridge
    ip address add "$subnet.254/24" dev bridge0
    {
        echo "127.0.0.1 localhost"
        echo "$subnet.254 $(hostname) $(hostname -s)"
        for n in $(seq "$nodes"); do echo "$subnet.$n node$n"; done
    } >"$state/hosts"
    mount --bind "$state/hosts" /etc/hosts

    unset "${!SLURM_@}" "${!SBATCH_@}" "${!SRUN_@}"  # those belong to a real cluster
    export SLURM_CONF=$state/slurm.conf
    export OMPI_MCA_mpi_yield_when_idle=1  # the nodes claim four CPUs, whatever there are
    mkdir "$state/controller"
    configuration >"$SLURM_CONF"
    slurmctld -D </dev/null &>"$state/slurmctld.log" &
    for n in $(seq "$nodes"); do
        mkdir "$state/node$n"
        unshare --net --uts --mount bash -euc "$(declare -f run_node); run_node $n $subnet.$n" \
            </dev/null &>"$state/node$n.log" &
    done

    until [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; do
        ((SECONDS < 120)) || { tail "$state"/*.log >&2; exit 1; }
        sleep 0.2
    done
    "$@"
}

nodes=1
if [[ ${1-} == --nodes ]] && (($# > 1)); then nodes=$2; shift 2; fi
[[ $# -gt 0 && $1 != -* && $nodes == [124] ]] ||
    { echo "usage: $0 [--nodes 1|2|4] COMMAND..." >&2; exit 2; }
((EUID == 0)) || unavailable "it needs root"
for tool in slurmctld slurmd sbatch ip nsenter unshare; do
    command -v "$tool" >/dev/null ||
        unavailable "$tool is missing; install slurmctld slurmd slurm-client libpmix-dev iproute2"
done
isolated=(unshare --net --pid --fork --kill-child --mount-proc)
"${isolated[@]}" sh -c 'ip link add type veth && ip link add type bridge' ||
    unavailable "this machine allows no new networks"

export PATH
functions=$(declare -f configuration run_node serve)
exec "${isolated[@]}" bash -euc "$functions; serve \"\$@\"" "$0" "$nodes" "$@"
