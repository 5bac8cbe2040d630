//! Plans give the right bytes, at the least cost.

use super::*;
use crate::gf::Matrix;

fn samples() -> impl Iterator<Item = Stripe> {
    SAMPLES.iter().map(|&(spec, n)| Stripe::new(code(spec, n)))
}

fn spans(rows: &[&[u8]], wanted: &[Vec<u8>]) -> bool {
    Matrix::solve(Field::gf256(), rows, wanted).is_some()
}

#[test]
fn healthy_reads_take_the_first_copy_without_decoding() {
    for (stripe, costs) in samples().flat_map(|s| [(Stripe::new(s.code.clone()), LOCAL), (s, S3)]) {
        let sources = all_but(&stripe.code, &[], costs);
        assert!(
            stripe
                .plan(&stripe.everything(), &sources)
                .transform
                .is_copy()
        );
        for data_index in 0..stripe.code.b() {
            let plan = stripe.plan(&Want::Data(vec![data_index]), &sources);
            let (slot, symbol) = stripe.code.copies(data_index)[0];
            assert_eq!(
                plan.fetches,
                [Fetch {
                    slot,
                    symbols: vec![symbol],
                    combine: None
                }]
            );
            assert!(plan.transform.is_copy());
        }
    }
}

#[test]
fn any_k_disks_give_the_data_and_rebuild_the_rest_within_one_decode() {
    for stripe in samples() {
        let (n, k) = (stripe.code.n(), stripe.code.k());
        for lost in (1..=n - k).flat_map(|count| subsets(n, count)) {
            stripe.plan(&stripe.everything(), &all_but(&stripe.code, &lost, LOCAL));
            assert!(traffic(&stripe.repair(&lost, LOCAL)).0 <= stripe.code.b());
            assert!(traffic(&stripe.repair(&lost, SSH)).1 <= stripe.code.b());
        }
    }
}

#[test]
fn there_is_a_plan_exactly_when_the_symbols_span_what_is_wanted() {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut refused = 0;
    for stripe in samples() {
        let code = &stripe.code;
        for _ in 0..150 {
            let mut sources = Vec::new();
            let mut rows = Vec::new();
            for slot in 0..code.n() {
                let mut source = source(slot, [LOCAL, SSH, S3, SLOW][rng.usize(..4)]);
                source.usable = [0, rng.u64(..), u64::MAX, u64::MAX][rng.usize(..4)];
                source.held = [0, 0, 0, rng.u64(..)][rng.usize(..4)];
                let present =
                    (0..code.alpha()).filter(|s| (source.usable | source.held) >> s & 1 == 1);
                rows.extend(present.map(|symbol| code.row(slot, symbol)));
                sources.push(source);
            }
            rng.shuffle(&mut sources);
            let (slot, data_index) = (rng.usize(..code.n()), rng.usize(..code.b()));
            let random = vec![(0..code.b()).map(|_| rng.u8(..)).collect()];
            for (want, wanted) in [
                (Want::Shards(vec![slot]), code.shards()[slot].clone()),
                (
                    Want::Data(vec![data_index]),
                    vec![unit_row(code.b(), data_index)],
                ),
                (Want::Rows(random.clone()), random),
            ] {
                let planned = stripe.run(&want, &sources).is_some();
                assert_eq!(
                    planned,
                    spans(&rows, &wanted),
                    "{code:?} {want:?} {sources:?}"
                );
                refused += usize::from(!planned);
            }
        }
    }
    assert!(refused > 100, "both answers are exercised");
}

#[test]
fn qc_msr_repairs_from_the_next_k_disks_and_the_one_before() {
    for k in 2..=9 {
        let (n, stripe) = (2 * k, Stripe::new(code("qc-msr", 2 * k)));
        for (lost, costs) in (0..n).flat_map(|lost| [(lost, LOCAL), (lost, SSH), (lost, S3)]) {
            let plan = stripe.repair(&[lost], costs);
            assert_eq!(traffic(&plan), (k + 1, k + 1));
            let mut recipe: Vec<_> = (1..=k).map(|l| ((lost + l) % n, vec![0])).collect();
            recipe.push(((lost + n - 1) % n, vec![1]));
            let follows = plan
                .fetches
                .iter()
                .all(|f| recipe.contains(&(f.slot, f.symbols.clone())));
            // On four disks other choices of three symbols do as well.
            assert!(follows || k == 2, "{n} disks: {plan:?}");

            let read = stripe.plan(
                &Want::Data(vec![lost]),
                &all_but(&stripe.code, &[lost], costs),
            );
            let mut symbols: Vec<usize> = read
                .fetches
                .iter()
                .flat_map(|f| f.symbols.clone())
                .collect();
            symbols.sort_unstable();
            assert_eq!(
                symbols,
                [vec![0; k - 1], vec![1]].concat(),
                "k − 1 of v and one ρ"
            );
        }
    }
}

/// Exchanges are a local search: with three of eight lost, a plan can be a symbol above the least.
#[test]
fn qc_msr_plans_are_as_cheap_as_trying_every_set_of_symbols() {
    for (n, most_lost) in [(4, 2), (6, 3), (8, 2)] {
        let stripe = Stripe::new(code("qc-msr", n));
        let code = &stripe.code;
        for lost in (1..=most_lost)
            .flat_map(|count| subsets(n, count))
            .filter(|lost| lost[0] == 0)
        {
            let sources = all_but(code, &lost, LOCAL);
            let rows: Vec<&[u8]> = sources
                .iter()
                .flat_map(|s| [0, 1].map(|i| code.row(s.slot, i)))
                .collect();
            let shards: Rows = lost
                .iter()
                .flat_map(|&slot| code.shards()[slot].clone())
                .collect();
            for (want, wanted) in [
                (Want::Data(vec![0]), vec![unit_row(n, 0)]),
                (Want::Shards(vec![0]), code.shards()[0].clone()),
                (Want::Shards(lost.clone()), shards),
            ] {
                let (read, _) = traffic(&stripe.plan(&want, &sources));
                for fewer in subsets(rows.len(), read - 1) {
                    let chosen: Vec<&[u8]> = fewer.iter().map(|&i| rows[i]).collect();
                    assert!(
                        !spans(&chosen, &wanted),
                        "{n} disks, {lost:?} lost, {want:?}: {read}"
                    );
                }
            }
        }
    }
}

#[test]
fn two_of_six_are_rebuilt_together_from_six_symbols() {
    let stripe = Stripe::new(code("qc-msr", 6));
    assert_eq!(traffic(&stripe.repair(&[0, 3], LOCAL)), (6, 6));
}

#[test]
fn reads_go_round_a_slow_disk_and_use_what_is_held() {
    let stripe = Stripe::new(code("qc-msr", 6));
    let mut sources = all_but(&stripe.code, &[], LOCAL);
    sources[0] = source(0, SLOW);
    let plan = stripe.plan(&Want::Data(vec![0]), &sources);
    assert!(plan.fetches.iter().all(|fetch| fetch.slot != 0));
    assert_eq!(traffic(&plan), (3, 3));

    // ρ₄ covers v₅, v₀ and v₁.
    (sources[5].held, sources[1].held) = (1, 1);
    let plan = stripe.plan(&Want::Data(vec![0]), &sources);
    let fetched: Vec<_> = plan
        .fetches
        .iter()
        .map(|f| (f.slot, f.symbols.clone()))
        .collect();
    assert_eq!(fetched, [(1, vec![0]), (4, vec![1]), (5, vec![0])]);
}

#[test]
fn what_does_not_fit_the_code_is_refused_or_ignored() {
    let stripe = Stripe::new(code("any-msr:k=2", 4));
    let mut sources = all_but(&stripe.code, &[], SSH);
    for want in [
        Want::Data(vec![4]),
        Want::Shards(vec![4]),
        Want::Rows(vec![vec![1; 5]]),
    ] {
        assert!(stripe.planner.plan(&want, &sources).is_none());
    }
    assert!(
        stripe
            .plan(&Want::Data(vec![]), &sources)
            .fetches
            .is_empty()
    );
    assert!(stripe.planner.plan(&Want::Data(vec![0]), &[]).is_none());

    sources[1].rows = Some(vec![vec![1; 3]]);
    sources.push(source(99, LOCAL));
    sources.push(source(2, SSH));
    let plan = stripe.plan(&Want::Shards(vec![0]), &sources[1..]);
    assert_eq!(
        plan.fetches
            .iter()
            .map(|fetch| fetch.slot)
            .collect::<Vec<_>>(),
        [2, 3]
    );
}
