//! Making a pool, and homes.

use super::choose::State;
use super::find::{check_distinct, on_sites};
use crate::code::{Code, Spec};
use crate::disk::{Access, Address, DiskError};
use crate::pool::format::history::{History, MountId};
use crate::pool::format::label::{Label, Seat};
use crate::pool::format::root::{MemberRecord, Role, Root, ScrubRecord};
use crate::pool::members::check_empty;
use crate::pool::members::home::Home;
use crate::pool::members::roster::{Coding, Roster};
use crate::pool::random::Dice;
use crate::pool::{Options, Pages, Pool, Refusal};

/// Makes a home at each address, or at none.
pub fn make_homes(
    options: &Options,
    addresses: &[Address],
    labels: Vec<Label>,
    access: Access,
) -> Result<Vec<Home>, Refusal> {
    let own = labels.clone();
    let made = on_sites(options, addresses, move |index, site| {
        Home::create(site, own[index], &access)
    });
    let failure = addresses
        .iter()
        .zip(&made)
        .find_map(|(address, home)| Some((address, home.as_ref().err()?)));
    let refusal = failure.map(|(address, error)| match error {
        DiskError::Full => {
            format!("{address}: {error}; a disk needs 32 MiB before it holds anything")
        }
        _ => format!("{address}: {error}; put that right, or give another place"),
    });
    let homes: Vec<Home> = made.into_iter().flatten().collect();
    let Some(refusal) = refusal else {
        return Ok(homes);
    };
    drop(homes);
    erase_homes(options, addresses, labels);
    Err(Refusal::Other(refusal))
}

fn erase_homes(options: &Options, addresses: &[Address], labels: Vec<Label>) {
    on_sites(options, addresses, move |index, site| {
        site.erase(&labels[index].home())
    });
}

impl Pool {
    /// Makes a pool, and missing directories. Checks every disk first, and makes no pool if it refuses.
    pub fn format(disks: &[Address], spec: Option<&str>, options: &Options) -> Result<(), Refusal> {
        if options.read_only {
            return Err(Refusal::Other(
                "a pool cannot be made read-only; leave `-o ro` out".into(),
            ));
        }
        let places = [disks, &options.spares].concat();
        check_distinct(&places)?;
        let spec = spec.map_or_else(|| Spec::default_for(disks.len()), str::parse);
        let code = spec
            .and_then(|spec| Code::build(&spec, disks.len()))
            .map_err(|error| Refusal::Other(error.to_string()))?;
        let mut surveys = Vec::new();
        for (address, survey) in places
            .iter()
            .zip(on_sites(options, &places, |_, site| site.survey()))
        {
            let survey = survey.map_err(|error| {
                Refusal::Other(format!(
                    "{address}: {error}; put that right, or give another place"
                ))
            })?;
            check_empty(None, address, &survey).map_err(Refusal::Other)?;
            surveys.push(survey);
        }

        let dice = Dice::new(options.seed.map(|seed| seed.rotate_left(17) ^ 1));
        let (id, session) = (
            u128::from(dice.roll()) << 64 | u128::from(dice.roll()),
            dice.roll(),
        );
        let seats: Vec<Seat> = (0..disks.len() as Seat).collect();
        let labels: Vec<Label> = seats
            .iter()
            .map(|&seat| Label {
                pool: id,
                seat,
                member: dice.roll(),
            })
            .collect();
        let root = Root {
            members: labels
                .iter()
                .zip(disks)
                .map(|(&label, at)| MemberRecord::new(label, at, Role::Settled, true))
                .collect(),
            layouts: vec![Coding::lay_out(0, code, seats, options.chunk_bytes)],
            scrub: ScrubRecord::unscrubbed(crate::pool::upkeep::seconds_now()),
            ..Root::default()
        };
        let mut roster = Roster::of_root(&root, History::default())?;
        let homes = make_homes(
            options,
            disks,
            labels.clone(),
            Access::Write {
                session,
                takeover: false,
            },
        )?;
        for ((address, survey), home) in disks.iter().zip(&surveys).zip(&homes) {
            roster.seat(home.label.member, address, survey, home, options);
        }
        let pool = Self::new(
            id,
            MountId(session),
            options.clone(),
            roster,
            &State {
                root: &root,
                records: &[],
                checksum: 0,
            },
        );
        let committed = pool.committer().commit(&Pages::new(), Vec::new(), true);
        let roster = pool.roster.lock();
        let failed = roster.members.iter().find(|member| member.link.is_none());
        let failure = failed.map(|it| {
            format!(
                "{}: {}; put that right, or give another place",
                it.record.address, it.absence.reason
            )
        });
        drop(roster);
        pool.release();
        let made = failure.map_or(committed.map_err(Refusal::from), |failure| {
            Err(Refusal::Other(failure))
        });
        made.inspect_err(|_| erase_homes(options, disks, labels))
    }
}
