//! Takes away what namespaces leave: capabilities, access beyond the plan, and most of the kernel's rare parts.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::Path;

use landlock::{
    ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, Scope, path_beneath_rules,
};
use nix::libc;
use rustix::process::{DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit};
use rustix::thread::{
    CapabilitySet, CapabilitySets, remove_capability_from_bounding_set, set_capabilities, set_no_new_privs,
};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
    sock_filter,
};

use super::plan::{Layer, Plan};
use crate::container::MOST_PROCESSES;
use crate::error::{Explain, Result, fail};

/// Older kernels enforce the part that they know.
const LANDLOCK: ABI = ABI::V6;
const DENIED: &[i64] = &[
    libc::SYS_acct,
    libc::SYS_add_key,
    libc::SYS_bpf,
    libc::SYS_chroot,
    libc::SYS_delete_module,
    libc::SYS_fanotify_init,
    libc::SYS_finit_module,
    libc::SYS_fsconfig,
    libc::SYS_fsmount,
    libc::SYS_fsopen,
    libc::SYS_fspick,
    libc::SYS_init_module,
    libc::SYS_kexec_load,
    libc::SYS_keyctl,
    libc::SYS_mount,
    libc::SYS_mount_setattr,
    libc::SYS_move_mount,
    libc::SYS_open_by_handle_at,
    libc::SYS_open_tree,
    libc::SYS_perf_event_open,
    libc::SYS_pidfd_getfd,
    libc::SYS_pivot_root,
    libc::SYS_process_vm_readv,
    libc::SYS_process_vm_writev,
    libc::SYS_ptrace,
    libc::SYS_quotactl,
    libc::SYS_reboot,
    libc::SYS_request_key,
    libc::SYS_setns,
    libc::SYS_swapoff,
    libc::SYS_swapon,
    libc::SYS_syslog,
    libc::SYS_umount2,
    libc::SYS_unshare,
    libc::SYS_userfaultfd,
];
/// A filter cannot see what these are asked for. Programs that find them missing use older calls.
const MISSING: [i64; 4] =
    [libc::SYS_clone3, libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
/// Others, such as that of a virtual machine's host, are not bound to the network's namespace.
const SOCKET_FAMILIES: [i32; 4] = [libc::AF_UNIX, libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK];

type Outcome<T> = std::result::Result<T, Box<dyn Error>>;

pub(super) fn to_plan(plan: &Plan) -> Result<()> {
    give_up_privileges().explain("the sandbox cannot give up its privileges")?;
    if restrict_files(plan).explain("the sandbox cannot use Landlock")? == RulesetStatus::NotEnforced {
        fail!(
            "the sandbox needs Landlock, which this kernel lacks; use Linux 5.13 or later with `landlock` in `lsm=`, or a container engine"
        );
    }
    filter_calls().explain("the sandbox cannot use seccomp")
}

pub(super) fn to_no_files() -> Outcome<()> {
    Ruleset::default().handle_access(AccessFs::from_all(LANDLOCK))?.create()?.restrict_self()?;
    Ok(())
}

fn give_up_privileges() -> Outcome<()> {
    for capability in (0..64).map(|bit| CapabilitySet::from_bits_retain(1 << bit)) {
        match remove_capability_from_bounding_set(capability) {
            Err(rustix::io::Errno::INVAL) => break,
            outcome => outcome?,
        }
    }
    let none = CapabilitySet::empty();
    set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    set_no_new_privs(true)?;
    // The server cannot then reach this process's line to the gateway.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    let most = Some(getrlimit(Resource::Nproc).maximum.unwrap_or(u64::MAX).min(MOST_PROCESSES.into()));
    setrlimit(Resource::Nproc, Rlimit { current: most, maximum: most })?;
    Ok(setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?)
}

fn restrict_files(plan: &Plan) -> Outcome<RulesetStatus> {
    let places = |is_wanted: fn(&Layer) -> bool| {
        plan.layers.iter().filter(move |(_, layer)| is_wanted(layer)).map(|(place, _)| place.as_path())
    };
    let readable =
        places(|layer| matches!(layer, Layer::Bind { .. } | Layer::Text(_))).chain([Path::new("/proc")]);
    let writable = places(|layer| {
        matches!(layer, Layer::Bind { is_writable: true, .. } | Layer::Scratch | Layer::Device)
    });
    let ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(LANDLOCK))?
        .scope(Scope::from_all(LANDLOCK))?
        .create()?;
    let ruleset = ruleset
        .add_rules(path_beneath_rules(["/"], AccessFs::ReadDir))?
        .add_rules(path_beneath_rules(readable, AccessFs::from_read(LANDLOCK)))?
        .add_rules(path_beneath_rules(writable, AccessFs::from_all(LANDLOCK)))?;
    Ok(ruleset.restrict_self()?.ruleset)
}

fn filter_calls() -> Outcome<()> {
    let first = |test, value: i32| {
        Ok::<_, Box<dyn Error>>(SeccompCondition::new(0, SeccompCmpArgLen::Dword, test, value.try_into()?)?)
    };
    let new_user = first(SeccompCmpOp::MaskedEq(libc::CLONE_NEWUSER.try_into()?), libc::CLONE_NEWUSER)?;
    let other_family =
        SOCKET_FAMILIES.into_iter().map(|family| first(SeccompCmpOp::Ne, family)).collect::<Outcome<_>>()?;
    let mut denied: BTreeMap<_, _> = DENIED.iter().map(|call| (*call, Vec::new())).collect();
    denied.insert(libc::SYS_clone, vec![SeccompRule::new(vec![new_user])?]);
    denied.insert(libc::SYS_socket, vec![SeccompRule::new(other_family)?]);
    for (rules, error) in
        [(denied, libc::EPERM), (MISSING.map(|call| (call, Vec::new())).into(), libc::ENOSYS)]
    {
        let refusal = SeccompAction::Errno(error.try_into()?);
        let filter =
            SeccompFilter::new(rules, SeccompAction::Allow, refusal, std::env::consts::ARCH.try_into()?)?;
        seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?;
    }
    // x86-64 has a second set of numbers for the same calls, from 2^30 up. They fail as missing.
    let step = |code, jt, jf, k| sock_filter { code, jt, jf, k };
    let missing = libc::SECCOMP_RET_ERRNO | u32::try_from(libc::ENOSYS)?;
    let beyond = [
        step(0x20, 0, 0, 0),
        step(0x35, 0, 1, 1 << 30),
        step(0x06, 0, 0, missing),
        step(0x06, 0, 0, libc::SECCOMP_RET_ALLOW),
    ];
    Ok(seccompiler::apply_filter(&beyond)?)
}
