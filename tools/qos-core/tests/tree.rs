// SPDX-License-Identifier: GPL-2.0

//! The tree of cgroups, under any rules and any coming and going.

mod bare;

use bare::{Bare, Counted};
use proptest::{collection, prelude::*, test_runner::RngSeed};
use qos_core::qos::*;

const MS: u64 = 1_000_000;

#[derive(Clone, Debug)]
enum Step {
    Rules(Vec<Rule>),
    /// One request of each of so many neighbouring cgroups.
    Submit(Io, u32),
    Run(u64),
    Sleep,
}

fn magnitude() -> impl Strategy<Value = u64> {
    let some = (any::<u64>(), 0..64u32).prop_map(|(value, shift)| value >> shift);
    prop_oneof![2 => Just(0), 1 => some]
}

fn cgroup() -> impl Strategy<Value = CgroupId> {
    prop_oneof![1..16u64, any::<u64>()].prop_map(CgroupId::new)
}

fn rules() -> impl Strategy<Value = Vec<Rule>> {
    let branch = prop_oneof![
        cgroup().prop_map(BranchId::Cgroup),
        (0..3u32).prop_map(BranchId::Volume)
    ];
    let values = (
        prop_oneof![Just(1), Just(MAX_WEIGHT), 1..=MAX_WEIGHT],
        prop_oneof![Just(0), 0..=WHOLE_DRIVE],
        [(); 7].map(|()| magnitude()),
    );
    let rule = |(branch, (weight, min_share, [a, b, c, d, e, f, g])): (_, (_, _, [u64; 7]))| Rule {
        branch,
        weight,
        min_share,
        min_bps: a,
        min_iops: b,
        max_bps: [c, d],
        max_iops: [e, f],
        latency_target_us: g as u32,
    };
    collection::btree_map(branch, values, 0..24)
        .prop_map(move |all| all.into_iter().map(rule).collect())
}

fn io() -> impl Strategy<Value = Io> {
    let class = prop::sample::select(&Class::ALL[..]);
    let op = prop::sample::select(vec![Op::Read, Op::Write, Op::Discard]);
    (class, 0..8u8, 0..6u32, cgroup(), op, 12..21u32).prop_map(
        |(class, level, id, cgroup, op, shift)| {
            let owner = match id {
                0 => Owner::Cgroup(cgroup.get().into()),
                1 => Owner::Volume(cgroup.get() % 4),
                _ => Owner::Process(id),
            };
            Io {
                tenant: Tenant::new(class, level, owner).within(cgroup),
                op,
                bytes: 1 << shift,
                ..Io::default()
            }
        },
    )
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        2 => rules().prop_map(Step::Rules),
        8 => (io(), prop_oneof![8 => 1..4u32, 1 => 1..600u32]).prop_map(|(io, n)| Step::Submit(io, n)),
        4 => (1..200u64).prop_map(Step::Run),
        1 => Just(Step::Sleep),
    ]
}

fn branches(host: &Bare) -> usize {
    host.with_planner(|planner| planner.tree_stats().branches)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 96,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_request_ends_and_every_branch_goes(steps in collection::vec(step(), 1..40)) {
        let host = Bare::new(Settings::default());
        let (mut submitted, mut ended) = (0, 0);
        for step in steps {
            match step {
                Step::Rules(rules) => host.set_rules(&rules),
                Step::Submit(io, count) => for next in 0..count {
                    let cgroup = CgroupId::new(u64::from(io.tenant.cgroup().get() + next));
                    let tenant = io.tenant.within(cgroup);
                    host.introduce(tenant);
                    host.submit(1, Io { tenant, ..io });
                    submitted += 1;
                },
                Step::Run(ticks) => ended += (0..ticks).filter(|_| host.tick(MS / 4)).count(),
                Step::Sleep => ended += usize::from(host.tick(3000 * MS)),
            }
        }
        host.set_rules(&[]);
        for _ in 0..200_000 {
            if ended == submitted {
                break;
            }
            ended += usize::from(host.tick(MS));
        }
        prop_assert_eq!(ended, submitted);
        prop_assert!(!host.holds_anything());

        for _ in 0..40 {
            host.submit(1, Io { bytes: 4096, ..Io::default() });
            host.tick(300 * MS);
        }
        prop_assert_eq!(branches(&host), 0);
    }

    #[test]
    fn a_tenant_keeps_its_owner_in_any_cgroup(io in io(), cgroup in cgroup()) {
        let (tenant, moved) = (io.tenant, io.tenant.within(cgroup));
        prop_assert_eq!(moved.without_cgroup(), Tenant::new(tenant.class(), tenant.level(), tenant.owner()));
        let is_process = matches!(tenant.owner(), Owner::Process(_));
        prop_assert_eq!(moved.cgroup(), if is_process { cgroup } else { tenant.cgroup() });
        prop_assert_eq!(moved.bits() >> 62, 0);
    }
}

#[test]
fn bad_rules_are_refused() {
    let rule = |id| Rule::new(BranchId::Cgroup(CgroupId::new(id)));
    let is_taken = |rules: &[Rule]| Rules::<Counted>::new(rules.into(), 0).is_ok();
    assert!(is_taken(&[
        rule(2),
        rule(3),
        Rule::new(BranchId::Volume(0))
    ]));
    assert!(!is_taken(&[rule(3), rule(2)]) && !is_taken(&[rule(2), rule(2)]));
    for (weight, min_share) in [(0, 0), (MAX_WEIGHT + 1, 0), (1, WHOLE_DRIVE + 1)] {
        assert!(!is_taken(&[Rule {
            weight,
            min_share,
            ..rule(2)
        }]));
    }
}
