// SPDX-License-Identifier: GPL-2.0

//! What processes owe for their use of the page cache.
//!
//! A held read or write of the page cache keeps pages locked that others may want, and a process
//! that dirties pages does not wait for their writeback at all. So it is the process that waits, on
//! its return to user space, where it holds no lock:
//!
//! - It *prepays* its caps as it reads ahead or dirties pages. No cap holds those requests.
//! - While its writeback has a backlog, it is *paced* at the rate at which that drains. So it is
//!   for what it swaps out, while the drive is contended.
//!
//! There is no lock. A race can lose a charge, but never make anybody wait for longer.

use super::{
    account::{Account, SETS, WAYS},
    device::Device,
    group::{self, Group},
    io::{Op, Platform},
    limit::{for_op, Limit, Limits, BURST},
    math::{scale, MILLISECOND, ONE, PAGE, SECOND},
    tenant::Tenant,
};

/// A process takes so much of its caps' time at once. So all who owe take turns, and nobody waits
/// for the debt of one that has died.
const INSTALMENT: u64 = 100 * MILLISECOND;

/// A process may owe for so many bytes and requests before its reads are held after all, which is
/// more than read-ahead and usual buffers need. It bounds what one system call can take.
const CREDIT: (u64, u64) = (16 << 20, 128);

/// A process that uses the page cache.
#[derive(Clone, Copy, Debug)]
pub struct Debtor {
    /// The process, in the class and the cgroup whose caps it pays.
    pub process: Tenant,
    /// Whose requests will write its pages, if it dirties any or swaps them out.
    pub writeback: Option<Tenant>,
}

impl Debtor {
    fn op(self) -> Op {
        self.writeback.map_or(Op::Read, |_| Op::Write)
    }
}

/// What one thread of a process has to wait for.
#[derive(Clone, Copy, Debug)]
pub struct Debt {
    debtor: Debtor,
    /// The account's `charged` at the time. Later charges are for other threads to wait for.
    charged: u64,
    /// Half of the credit is used.
    pub is_large: bool,
}

/// The processes' accounts, and the groups that they pay.
pub struct Debts<'a, P: Platform>(pub(super) &'a Device<P>);

impl<P: Platform> Debts<'_, P> {
    /// Whether any cgroup or volume has a cap.
    #[inline]
    pub fn has_group_caps(&self) -> bool {
        self.0.plan.has_branch_caps.get() != 0
    }

    /// Whether a cap holds the commands of `op` of `tenant`.
    #[inline]
    pub fn is_capped(&self, tenant: Tenant, op: Op) -> bool {
        let limits = self.limits(tenant).0;
        limits.class | for_op(limits.nearest, op) != 0
    }

    /// Whether `debtor` has anything to pay for.
    #[inline]
    pub fn concern(&self, debtor: Debtor) -> bool {
        self.is_capped(debtor.process, debtor.op()) || self.paced_group(debtor).is_some()
    }

    /// Charges for pages that will be so many `bytes` and `requests` to the drive. Returns nothing
    /// if there is no account or no credit for them, and the caps have to hold the requests.
    pub fn charge(&self, now: u64, debtor: Debtor, bytes: u32, requests: u32) -> Option<Debt> {
        let (place, caps) = self.caps(now, debtor)?;
        let account = self.open(now, debtor, place)?;
        let credit = caps.time_for(CREDIT.0, CREDIT.1);
        // Dirty pages cannot be refused.
        if debtor.writeback.is_none() && account.unbooked() > credit {
            return None;
        }
        if let Some((slot, group)) = self.paced_group(debtor) {
            let cost = match self.0.plan.charges_requests() {
                true => u64::from(requests) * u64::from(PAGE),
                // Pages are merged, so they do not count as commands.
                false => scale(bytes.into(), self.0.plan.rates[1].get(), ONE),
            };
            account.paced_for.set(slot as u64);
            account.paced_until.advance(now.saturating_sub(BURST));
            let time = scale(cost, SECOND, group.pace.get());
            account.paced_until.add(time.min(3600 * SECOND));
        }
        let time = caps.time_for(bytes.into(), requests.into());
        Some(Debt {
            debtor,
            charged: account.charged.add(time).wrapping_add(time),
            is_large: account.unbooked() > credit / 2,
        })
    }

    /// Has `debtor` wait for what requests that no cap holds have left its caps owing.
    pub fn share_overdraft(&self, now: u64, debtor: Debtor) -> Option<Debt> {
        let (place, caps) = self.caps(now, debtor)?;
        let wait = caps.cap_wait(now).min(SECOND);
        self.open(now, debtor, place)?
            .due
            .advance(now.saturating_add(wait));
        self.charge(now, debtor, 0, 0)
    }

    /// Pays what is due of `debt`, and returns how long the rest takes at least. It can end early:
    /// when a cap is lifted, or the backlog is gone.
    pub fn pay(&self, now: u64, debt: Debt) -> u64 {
        let Some((place, caps)) = self.caps(now, debt.debtor) else {
            return 0;
        };
        let Some(account) = self.find(debt.debtor, place) else {
            return 0;
        };
        account.seen.set(now);
        let charged = debt.charged.min(account.charged.get());
        let unbooked = || charged.saturating_sub(account.booked.get());
        if unbooked() != 0 && account.due.get() <= now {
            let part = unbooked().min(INSTALMENT);
            account
                .booked
                .advance(account.booked.get().wrapping_add(part));
            account.due.set(caps.prepay(now, part));
        }
        let capped = match account.booked.get() > charged {
            true => 0,
            false => unbooked().saturating_add(account.due.get().saturating_sub(now)),
        };
        let paced = self.paced_group(debt.debtor).map(|(_, group)| {
            group.note_needed(now);
            account.paced_until.get()
        });
        capped.max(paced.unwrap_or(0).saturating_sub(now))
    }

    /// How many processes the backlog of the group in `slot` slows. One that has just woken is a
    /// little behind, and one that writes little is a whole burst behind.
    pub(super) fn paced_for(&self, now: u64, slot: usize) -> u64 {
        let lately = now.saturating_sub(BURST / 2);
        let waits = |account: &&Account| {
            account.paced_for.get() == slot as u64 && account.paced_until.get() > lately
        };
        self.0.accounts.iter().filter(waits).count() as u64
    }

    /// Forgives what is owed for that backlog.
    pub(super) fn forgive_backlog(&self, slot: usize) {
        let is_paced = |account: &&Account| account.paced_for.get() == slot as u64;
        for account in self.0.accounts.iter().filter(is_paced) {
            account.paced_until.set(0);
        }
    }

    /// Forgives what is owed to the limit at `place`.
    pub(super) fn forgive_caps(&self, place: usize) {
        let is_own = |account: &&Account| account.limit.get() == place as u64;
        let accounts = self.0.accounts.iter();
        accounts.filter(is_own).for_each(Account::forgive_caps);
    }

    /// The limits of `tenant`, and the common group that tells those of its cgroup.
    #[inline]
    fn limits(&self, tenant: Tenant) -> (Limits, Option<&Group>) {
        let slot = match self.has_group_caps() {
            true => self.0.common_of(tenant),
            false => group::common(tenant.class()),
        };
        let group = self.0.groups.get(slot);
        let limits = group.map_or(0, |group| group.limits.get());
        (Limits::from_bits(limits), group)
    }

    /// The limit that `debtor` pays, with its place: its class's, if none has a cap. An account
    /// counts the time of one limit, so under several it pays none.
    fn caps(&self, now: u64, debtor: Debtor) -> Option<(u64, &Limit)> {
        let (limits, group) = self.limits(debtor.process);
        if limits.nearest != [0; 2] {
            group?.note_needed(now);
        }
        let mut places = self.0.limits_on(limits, debtor.op()).map(|it| it.0);
        let place = places.next().unwrap_or(debtor.process.class().index());
        let limit = self.0.limits.get(place).filter(|_| places.next().is_none());
        Some((place as u64, limit?))
    }

    fn ways(&self, debtor: Debtor) -> impl Iterator<Item = &Account> {
        let first = debtor.process.hash(SETS) * WAYS;
        self.0.accounts.iter().skip(first).take(WAYS)
    }

    fn find(&self, debtor: Debtor, place: u64) -> Option<&Account> {
        let key = (debtor.process.bits(), place);
        self.ways(debtor)
            .find(|account| (account.process.get(), account.limit.get()) == key)
    }

    fn open(&self, now: u64, debtor: Debtor, place: u64) -> Option<&Account> {
        let own = self.find(debtor, place);
        let account = own.or_else(|| self.ways(debtor).find(|account| account.is_free(now)))?;
        if own.is_none() || account.is_expired(now) {
            account.process.set(debtor.process.bits());
            account.limit.set(place);
            account.forgive_caps();
            account.paced_until.set(0);
        }
        account.seen.set(now);
        Some(account)
    }

    /// The group of the debtor's writeback and its slot, if that has a backlog.
    fn paced_group(&self, debtor: Debtor) -> Option<(usize, &Group)> {
        let slot = self.0.find(debtor.writeback?)?;
        let is_paced = |group: &&Group| group.pace.get() != 0 && self.0.plan.is_draining.get() == 0;
        Some((slot, self.0.groups.get(slot).filter(is_paced)?))
    }
}
