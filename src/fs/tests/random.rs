//! Random operations against the model.

use fastrand::Rng;

use crate::fs::Fs;
use crate::fs::testing::{Model, Operation, TestPool, assert_same, audit, settle, snapshot};

fn check(fs: &Fs, model: &Model, context: &str) {
    assert_same(&snapshot(fs).unwrap(), &model.snapshot(), context);
    audit(fs);
}

fn run(seed: u64, operations: usize) {
    let mut rng = Rng::with_seed(seed);
    let max_bytes = [64, 4 << 10, 256 << 10][seed as usize % 3];
    let (mut test_pool, mut model) = (TestPool::new(seed), Model::default());
    let mut fs = test_pool.open();
    for step in 0..operations {
        let operation = Operation::random(&mut rng, &model, max_bytes);
        let context = format!("seed {seed}, step {step}: {operation:?}");
        assert_eq!(operation.run(&fs), model.apply(&operation), "{context}");
        match rng.u8(..200) {
            0 => {
                fs.close().unwrap();
                fs = test_pool.open();
                check(&fs, &model, &context);
            }
            1..4 => fs.commit().unwrap(),
            4..8 => fs.sync().unwrap(),
            8..16 => check(&fs, &model, &context),
            16..36 => drop(fs.reclaim_step().unwrap()),
            _ => {}
        }
    }
    settle(&fs);
    check(&fs, &model, &format!("seed {seed}, at the end"));
    let first_names = model
        .snapshot()
        .into_iter()
        .filter(|(path, (first, _))| path == first);
    assert_eq!(
        audit(&fs),
        first_names.count() + 1,
        "seed {seed}: orphans are left"
    );
    fs.close().unwrap();
}

#[test]
fn random_operations_do_what_the_model_does() {
    let soak = std::env::var_os("QCFS_SOAK").is_some_and(|value| value == "1");
    (0..if soak { 600 } else { 12 }).for_each(|seed| run(seed, 1500));
}
