//! MSR codes that any k + 1 helpers can repair (Rashmi et al., section V).
//!
//! The data is two vectors f and g of k symbols. Disk i stores f·pᵢ and g·pᵢ + f·uᵢ. The main
//! vectors pᵢ are Reed-Solomon rows and never change. The auxiliary vectors uᵢ start at zero and
//! may be anything: k disks give f from their first symbols, and then g from their second. So
//! shards from before and after any repairs decode together.

use super::rs;
use crate::code::Rows;
use crate::gf::{Field, Matrix};

pub fn shards(k: usize, points: &[u8]) -> Option<Vec<Rows>> {
    let shard = |p: &Vec<u8>| shard_rows(p, &vec![0; k]);
    Some(rs::rows(k, points)?.iter().map(shard).collect())
}

fn shard_rows(p: &[u8], u: &[u8]) -> Rows {
    vec![[p, &vec![0; p.len()]].concat(), [u, p].concat()]
}

/// The paper's repair of the shard whose rows are or were `lost`, given the rows of k + 1 helpers.
/// Returns the factors (aᵢ, 1) by which each helper combines its two symbols, and the rows of the
/// new shard. The last aᵢ is zero, so that helper reads one symbol only.
pub fn repair(lost: &[Vec<u8>], helpers: &[&[Vec<u8>]]) -> Option<(Vec<Rows>, Rows)> {
    let field = Field::gf256();
    let k = helpers.len() - 1;
    let lost_p = &lost[0][..k];
    let p: Vec<&[u8]> = helpers.iter().map(|rows| &rows[0][..k]).collect();
    let u: Vec<&[u8]> = helpers.iter().map(|rows| &rows[1][..k]).collect();

    // Summing with δ cancels g, and a is chosen so that f·p of the lost shard remains.
    let delta = Matrix::from_columns(field, &p).null_space().pop()?;
    let mut remainder = field.combine(&delta, &u);
    field.add_multiple(&mut remainder, 1, lost_p);
    let [delta_a, rho] =
        <[_; 2]>::try_from(Matrix::solve(field, &p, &[&remainder[..], lost_p])?).ok()?;
    let factors: Rows = (0..=k)
        .map(|i| vec![field.div(delta_a[i], delta[i]), 1])
        .collect();

    // Summing with ρ gives g·p, and whatever comes with it is the new auxiliary vector.
    let sent: Rows = factors
        .iter()
        .zip(helpers)
        .map(|(a, rows)| field.combine(a, rows))
        .collect();
    let rows = shard_rows(lost_p, &field.combine(&rho, &sent)[..k]);
    Some((factors.into_iter().map(|a| vec![a]).collect(), rows))
}
