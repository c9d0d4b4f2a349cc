// SPDX-License-Identifier: GPL-2.0

//! Putting a decision where the queues read it.

use super::{
    super::{
        cap_use::BATCH_TIME,
        device::{Device, UNLIMITED},
        group::{self, Group},
        io::{Op, Platform},
        math::{ahead, scale, MILLISECOND, ONE, PAGE, SECOND},
        settings::{Policy, Settings},
        tenant::Owner,
    },
    decision::Decision,
    fill::{price_of, LEAST_SHARE, WHOLE},
    model::Model,
    times::{MEMORY_TURNS, MOST_TURNS},
    tree::{Node, Tree},
    window::{FIRST_WINDOW, NO_LIMIT},
};

/// An unused share is saved for this long, or for [`MEMORY_TURNS`] if that is longer. It has to
/// last through the longest pause where garbage collection makes that necessary.
const CREDIT: u64 = 100 * MILLISECOND;

/// On so many queues, a budget is for so many small commands however narrow the window, but no more
/// than its share of what the drive does in so many base latencies.
const MANY_QUEUES: u64 = 4;
const BATCH_COMMANDS: u64 = 128;
const BATCH_BASES: u64 = 64;

/// Publishes what holds for the whole drive. All are charged `rate` a second, on so many `queues`.
pub(super) fn plan<P: Platform>(
    device: &Device<P>,
    decision: &Decision,
    settings: &Settings,
    model: &Model,
    rate: u64,
    queues: u64,
) {
    let plan = &device.plan;
    let write_cost = settings.write_cost.map_or_else(
        || model.write_cost(),
        |percent| scale(percent.into(), ONE, 100),
    );
    let page = u64::from(PAGE);
    let least_size = model.saturation.least_size();
    plan.least_shift.set(least_size.trailing_zeros().into());
    let (rates, charges) = match settings.policy {
        Policy::Time => ([ONE, write_cost], [least_size, u64::MAX]),
        Policy::Wrr => ([ONE, ONE], [page, page]),
        Policy::Drr | Policy::None => ([ONE, ONE], [1, u64::MAX]),
    };
    for (word, value) in plan
        .rates
        .iter()
        .zip(rates)
        .chain(plan.charges.iter().zip(charges))
    {
        word.set(value);
    }
    let charge_for = |bytes| match settings.policy {
        Policy::Wrr => scale(bytes, page, model.size.max(page)),
        _ => bytes,
    };
    let capacity = charge_for(model.read_rate());
    let slack = charge_for(decision.window / 2)
        .min(scale(capacity, model.turn(), SECOND).max(FIRST_WINDOW));
    let credit = scale(
        rate.min(capacity),
        CREDIT.max(
            if model.stalls() {
                MOST_TURNS
            } else {
                MEMORY_TURNS
            } * model.turn(),
        ),
        SECOND,
    );
    plan.window.set(decision.window);
    plan.slice.set(decision.slice);
    plan.load_step
        .set(scale(decision.window, 1, 2 * queues.max(8)));
    plan.is_paused
        .set((decision.is_paused && !decision.is_serving).into());
    plan.slack.set(slack);
    plan.credit.set(credit.max(8 * slack));
    // Commands without data must not be free until the drive has been measured.
    plan.capacity
        .set(if capacity == 0 { rate } else { capacity });
    let owed = ahead(device.write_room.0.get(), 0).min(0);
    device.write_room.0.set(match decision.write_room {
        Some(0) => 0,
        Some(room) => room.wrapping_add_signed(owed),
        None => UNLIMITED,
    });
}

/// Then what holds for each group.
pub(super) fn groups<P: Platform>(
    device: &Device<P>,
    decision: &Decision,
    tree: &Tree<P>,
    now: u64,
    queues: u64,
) {
    let writers = tree.all().filter(|(_, node)| node.writes_until > now);
    let writers = writers.filter_map(|(_, node)| Some((node, node.tenant()?)));
    let writer = writers
        .filter(|(_, tenant)| !matches!(tenant.owner(), Owner::Cgroup(_)))
        .max_by_key(|(node, _)| (node.rank, !node.keeps_up));
    device
        .plan
        .writer
        .set(writer.map_or(0, |(_, tenant)| group::key(tenant)));

    // Each batch writes to shared cache lines, which costs more the more CPUs there are.
    let plan = &device.plan;
    let bases = BATCH_BASES * u64::from(queues >= MANY_QUEUES);
    let work = scale(
        plan.capacity.get(),
        decision.base.saturating_mul(bases),
        SECOND,
    );
    // Between two such budgets anybody may seem light, and must not gain much by that.
    let lead = match queues >= MANY_QUEUES {
        true => scale(
            plan.capacity.get(),
            decision.period.saturating_mul(2),
            SECOND,
        )
        .max(4 * plan.slack.get()),
        false => u64::MAX,
    };
    let shares_caps = cap_batches(device, tree, queues);
    for (slot, node) in tree.awake() {
        let Some(group) = device.groups.get(slot) else {
            continue;
        };
        if !node.is_leaf {
            continue;
        }
        let (share, is_light) = (node.share.max(LEAST_SHARE), node.light_until > now);
        let flows = if node.usage.flows == 0 {
            queues
        } else {
            node.usage.flows.into()
        };
        let price = match decision.window {
            NO_LIMIT => 0,
            _ => price_of(share),
        };
        bound_vtime(device, group, node, price, is_light.then_some(lead));
        group.price.set(price);
        let part = |whole| scale(whole, share, WHOLE * flows);
        let ample = part(work).min(plan.charge(Op::Read, PAGE).saturating_mul(BATCH_COMMANDS));
        group.batch.set(part(plan.slack.get()).max(ample));
        group.express.set(match node.tenant() {
            _ if node.keeps_up => 0,
            // Nobody knows how many newcomers there will be, so each gets one command.
            None => 1,
            Some(_) => {
                let burst = if node.sparing_until > now {
                    node.outstanding
                } else {
                    0
                };
                let room = scale(decision.window, node.due, WHOLE).max(burst.min(decision.window));
                scale(room, 1, flows).max(1)
            }
        });
        set_flags(group, node, now, shares_caps);
    }
    for (slot, node) in tree.dormant() {
        if let Some(group) = device.groups.get(slot) {
            set_flags(group, node, now, shares_caps);
        }
    }
}

fn set_flags(group: &Group, node: &Node, now: u64, shares_caps: bool) {
    let flags = node.holds | (u8::from(node.light_until > now) * group::LIGHT as u8);
    let flows = node.usage.flows.max(1) * u32::from(shares_caps);
    group.set_flags(flags, group.target(), flows.into());
}

/// Publishes the batches in which flows bill their caps. Returns whether any two may share one.
fn cap_batches<P: Platform>(device: &Device<P>, tree: &Tree<P>, queues: u64) -> bool {
    let (mut groups, mut flows, mut dues) = (0u64, 0u64, None::<(u64, u64)>);
    let nodes = tree.awake().map(|(_, node)| node);
    for node in nodes.filter(|node| node.is_leaf && node.is_active && node.has_cap) {
        groups += 1;
        flows += u64::from(node.usage.flows);
        if node.usage.flows != 0 {
            let (least, most) = dues.unwrap_or((node.due, node.due));
            dues = Some((least.min(node.due), most.max(node.due)));
        }
    }
    // Batches are too coarse to divide a cap by unequal weights.
    let is_even = dues.is_none_or(|(least, most)| most <= least + least / 8);
    let batch = scale(BATCH_TIME, 1, flows.max(queues));
    device.plan.capped_flows.set(flows * u64::from(is_even));
    device.plan.cap_batch.set(batch * u64::from(is_even));
    groups.max(flows) > 1
}

/// Bounds what a leaf has saved, and what it owes as it gets a new `price`. If it is light, it is
/// put at most a `lead` behind the clock.
fn bound_vtime<P: Platform>(
    device: &Device<P>,
    group: &Group,
    node: &Node,
    price: u64,
    lead: Option<u64>,
) {
    let (clock, credit) = (device.clock.0.get(), device.plan.credit.get());
    let forgive = |amount: u64| group.vtime.add(amount.wrapping_neg());
    // A newcomer has saved nothing, but lags until it shows that it is not light.
    let saved = if node.tenant().is_some() {
        credit
    } else {
        4 * device.plan.slack.get()
    };
    let debt = ahead(group.vtime.advance(clock.wrapping_sub(saved)), clock);
    // What it owes stays the same in bytes when its share leaps.
    let old_price = group.price.get();
    if debt > 0 && price < old_price / 4 {
        forgive(scale(debt.unsigned_abs(), old_price - price, old_price));
    }
    // Nobody's saved share may keep a light group waiting.
    let is_ample = scale(credit, node.share, WHOLE) >= node.outstanding.saturating_mul(2);
    let Some(lead) = lead.filter(|_| is_ample && node.is_modest()) else {
        return;
    };
    let lead = lead.max(scale(node.outstanding.saturating_mul(2), WHOLE, node.share));
    let owed = ahead(
        group.vtime.get(),
        clock.wrapping_sub(lead.min(credit - credit / 2)),
    );
    if owed > 0 {
        forgive(owed.unsigned_abs());
    }
}
