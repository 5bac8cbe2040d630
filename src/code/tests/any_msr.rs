//! The functional repair of `any-msr`, and what it leaves on the disks.

use super::*;

#[test]
fn any_k_plus_one_helpers_send_one_symbol_each() {
    let stripe = Stripe::new(code("any-msr:k=3", 7));
    for helpers in subsets(7, 4) {
        let sources: Vec<_> = helpers.iter().map(|&slot| source(slot, SSH)).collect();
        for lost in (0..7).filter(|slot| !helpers.contains(slot)) {
            let want = Want::Shards(vec![lost]);
            assert_eq!(traffic(&stripe.plan(&want, &sources)), (7, 4));
            assert_eq!(
                traffic(&stripe.plan(&want, &sources[1..])),
                (6, 6),
                "only k are left"
            );
        }
    }
}

#[test]
fn helpers_that_cannot_combine_decode_and_restore_the_rows() {
    let stripe = Stripe::new(code("any-msr:k=3", 7));
    for costs in [LOCAL, S3] {
        let plan = stripe.repair(&[0], costs);
        assert_eq!(traffic(&plan), (6, 6));
        assert_eq!(plan.new_rows, [stripe.code.shards()[0].clone()]);
    }
    assert_ne!(
        stripe.repair(&[0], SSH).new_rows,
        [stripe.code.shards()[0].clone()]
    );
}

fn assert_only_changed_symbols_are_decoded(stripe: &Stripe, rows: &[Rows]) {
    let mut sources = all_but(&stripe.code, &[], SSH);
    for (source, rows) in sources.iter_mut().zip(rows) {
        source.rows = Some(rows.clone());
    }
    for data_index in 0..stripe.code.b() {
        let (slot, symbol) = stripe.code.copies(data_index)[0];
        let unchanged = rows[slot][symbol] == stripe.code.row(slot, symbol);
        assert!(unchanged || symbol == 1, "a repair keeps f·p");
        let plan = stripe.plan(&Want::Data(vec![data_index]), &sources);
        assert!(plan.transform.is_copy() || !unchanged);
    }
}

#[test]
fn any_k_disks_hold_everything_through_a_thousand_repairs_growth_and_old_copies() {
    for (k, start_n) in [(2, 4), (3, 5), (5, 7)] {
        let mut rng = fastrand::Rng::with_seed(k as u64);
        let mut stripe = Stripe::new(code(&format!("any-msr:k={k}"), start_n));
        let mut rows = stripe.code.shards().to_vec();
        let mut old_copies = Vec::new();
        let mut functional_repairs = 0;
        for round in 1..=1500 {
            let n = stripe.code.n();
            let mut slots: Vec<usize> = (0..n).collect();
            rng.shuffle(&mut slots);
            let lost_count = if rng.u8(..10) == 0 {
                rng.usize(1..=n - k)
            } else {
                1
            };
            let (lost, alive) = slots.split_at(lost_count);
            // Most repairs are functional, some are plain, and some have helpers of every kind.
            let kinds = match rng.u8(..12) {
                0 => &[LOCAL][..],
                1 => &[LOCAL, SSH, SSH, S3, SLOW],
                _ => &[SSH],
            };
            let with_rows = |&slot: &usize| Source {
                rows: Some(rows[slot].clone()),
                ..source(slot, kinds[rng.usize(..kinds.len())])
            };
            let sources: Vec<_> = alive.iter().take(k + 1).map(with_rows).collect();

            stripe.plan(&stripe.everything(), &sources[..k]);
            let (plan, symbols) = stripe.run(&Want::Shards(lost.to_vec()), &sources).unwrap();
            if kinds == [SSH] && lost_count == 1 {
                assert_eq!(traffic(&plan).1, k + 1);
                functional_repairs += 1;
            }
            for (i, &slot) in lost.iter().enumerate() {
                old_copies.push((slot, rows[slot].clone(), stripe.shards[slot].clone()));
                rows[slot] = plan.new_rows[i].clone();
                stripe.shards[slot] = symbols[2 * i..][..2].to_vec();
            }
            if rng.u8(..5) == 0 {
                let (slot, old_rows, old_symbols) = rng.choice(&old_copies).unwrap().clone();
                (rows[slot], stripe.shards[slot]) = (old_rows, old_symbols);
            }
            if round % 500 == 0 {
                let mut grown = Stripe::new(stripe.code.grown(n + 1).unwrap());
                grown.shards[..n].clone_from_slice(&stripe.shards);
                rows.push(grown.code.shards()[n].clone());
                stripe = grown;
            }
            assert!(proof::prove(Field::gf256(), &rows, k).unwrap().exhaustive);
            assert_only_changed_symbols_are_decoded(&stripe, &rows);
        }
        assert!(functional_repairs >= 1000);
    }
}
