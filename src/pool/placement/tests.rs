use super::*;
use crate::disk::Space;
use crate::pool::format::label::Seat;

const GIB: u64 = 1 << 30;

fn rule(parity: usize, width: usize) -> Rule {
    let spec = format!("rs:k={}", width - parity).parse().unwrap();
    Rule {
        code: crate::code::Code::build(&spec, width).unwrap(),
        narrows: true,
    }
}

fn disk(seat: usize, volume: usize, bytes: u64) -> Disk {
    Disk {
        seat: seat as Seat,
        space: Some(Space {
            volume: volume.to_string(),
            total_bytes: 0,
            free_bytes: bytes,
        }),
        ..Disk::default()
    }
}

fn room(rule: &Rule, sizes: &[u64]) -> Room {
    let disks = sizes
        .iter()
        .enumerate()
        .map(|(at, &size)| disk(at, at, size));
    Room::new(rule.clone(), &Vec::from_iter(disks))
}

fn need<'a>(shard_bytes: &'a dyn Fn(usize) -> u64) -> Need<'a> {
    Need {
        shard_bytes,
        replaces: None,
    }
}

/// Places stripes of one height until none fits.
fn fill(room: &mut Room, height: u64) -> Vec<Group> {
    let mut groups = Vec::new();
    while let Some(stripe) = room.stripe(&need(&|_| height), groups.len() as u64) {
        stripe
            .seats
            .iter()
            .for_each(|&seat| room.take(seat, height));
        groups.push(Group {
            id: groups.len() as u32,
            data_bytes: room.rule.data_bytes(height, stripe.seats.len()),
            seats: stripe.seats,
            barred: Vec::new(),
            height,
        });
    }
    groups
}

fn any_pool(random: &mut fastrand::Rng) -> (Rule, Vec<u64>) {
    let parity = random.usize(1..4);
    let width = random.usize(parity + 1..9);
    let is_even = random.u8(..4) == 0;
    let sizes =
        (0..random.usize(width..12)).map(|_| if is_even { 40 } else { random.u64(10..80) } * GIB);
    let sizes = sizes.collect();
    (
        Rule {
            narrows: random.bool(),
            ..rule(parity, width)
        },
        sizes,
    )
}

fn data_bytes(groups: &[Group]) -> u64 {
    groups.iter().map(|it| it.data_bytes).sum()
}

#[test]
fn stripe_by_stripe_the_disks_hold_all_that_they_can() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let (rule, sizes) = any_pool(&mut random);
        let mut room = room(&rule, &sizes);
        let most = room.capacity().data_bytes;
        let held = data_bytes(&fill(&mut room, GIB));
        let one_stripe = rule.data_bytes(GIB, rule.code.n());
        assert!(
            // Each width rounds its height down.
            (most.saturating_sub(one_stripe)..=most + 256).contains(&held),
            "{sizes:?}: {held} of {most}"
        );
    }
}

#[test]
fn a_disk_added_to_a_full_pool_ends_in_the_capacity_of_a_new_pool() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..40 {
        let (rule, mut sizes) = any_pool(&mut random);
        let mut old = rule.clone();
        if rule.narrows && sizes.len() == rule.code.n() && sizes.len() > rule.parity() + 1 {
            old = self::rule(rule.parity(), sizes.len() - 1);
            sizes.pop();
        }
        let groups = fill(&mut room(&old, &sizes), GIB / 2);
        sizes.push(random.u64(5..120) * GIB);
        let mut room = room(&rule, &sizes);
        let most = room.capacity().data_bytes;
        for group in &groups {
            group
                .seats
                .iter()
                .for_each(|&seat| room.take(seat, group.height));
        }
        let mut plan = Plan::new(room, groups);
        for _ in 0..20 {
            plan.balance();
            plan = plan.next();
        }
        assert!(
            plan.shortfall_bytes() < most / 100,
            "{sizes:?}: {} of {most}",
            plan.shortfall_bytes()
        );
        plan.balance();
        assert_eq!(plan.steps, []);
    }
}

#[test]
fn a_pool_that_a_new_disk_costs_no_space_is_left_as_it_is() {
    let rule = rule(2, 6);
    let mut groups = fill(&mut room(&rule, &[40 * GIB; 8]), GIB);
    groups.truncate(groups.len() / 4);
    let mut room = room(&rule, &[40 * GIB; 9]);
    for group in &groups {
        group
            .seats
            .iter()
            .for_each(|&seat| room.take(seat, group.height));
    }
    let mut plan = Plan::new(room, groups);
    plan.balance();
    assert_eq!(plan.steps, []);
}

#[test]
fn disks_on_one_filesystem_share_its_room_within_their_limits() {
    let mut disks = Vec::from_iter((0..3).map(|seat| disk(seat, 0, 90 * GIB)));
    let free = |disks: &[Disk]| {
        Vec::from_iter(
            Room::new(rule(1, 3), disks)
                .shares(false)
                .into_iter()
                .map(|it| it / GIB),
        )
    };
    assert_eq!(free(&disks), [30, 30, 30]);
    disks[1].limit_bytes = Some(11 * GIB);
    assert_eq!(free(&disks), [39, 10, 39]);
}

#[test]
fn a_stripe_and_a_moved_slot_keep_to_different_filesystems_and_hosts() {
    let on_volumes = |seat| disk(seat, seat / 3, 90 * GIB);
    let on_hosts = |seat: usize| Disk {
        host: Some((seat / 3).to_string()),
        ..disk(seat, seat, 30 * GIB)
    };
    for make in [&on_volumes as &dyn Fn(usize) -> Disk, &on_hosts] {
        let room = Room::new(rule(1, 4), &Vec::from_iter((0..12).map(make)));
        let mut groups = fill(&mut room.clone(), GIB);
        groups.truncate(20);
        let mut plan = Plan::new(room, groups);
        for at in 0..20 {
            assert!(plan.evacuate(at, plan.groups[at].seats[0]));
            let domains = std::collections::BTreeSet::from_iter(
                plan.groups[at].seats.iter().map(|it| it / 3),
            );
            assert_eq!(domains.len(), 4, "{:?}", plan.groups[at]);
        }
    }
}

#[test]
fn a_slot_moves_only_to_a_disk_with_room_for_it() {
    let room = room(&rule(1, 2), &[10 * GIB; 2]);
    let group = Group {
        id: 0,
        seats: vec![0, 9],
        barred: Vec::new(),
        height: 4 * GIB,
        data_bytes: 4 * GIB,
    };
    let moves = |height| {
        Plan::new(
            room.clone(),
            vec![Group {
                height,
                ..group.clone()
            }],
        )
        .evacuate(0, 9)
    };
    assert_eq!([moves(9 * GIB), moves(11 * GIB)], [true, false]);
}
