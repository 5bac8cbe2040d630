//! Making a pool.

use crate::pool::choose::State;

use crate::code::{Code, Spec};
use crate::disk::{Access, Address};
use crate::pool::context::{Context, Random};
use crate::pool::format::Format;
use crate::pool::format::contents::Contents;
use crate::pool::format::history::{History, MountId};
use crate::pool::format::label::{Label, Seat};
use crate::pool::format::root::{MemberRecord, Role, Root, ScrubRecord};
use crate::pool::io::{check_distinct, erase_homes, make_homes, on_sites};
use crate::pool::membership::{Coding, Roster, check_empty};
use crate::pool::{Options, Pages, Pool, Refusal};

/// What is chosen when a pool is made.
#[derive(Clone, Debug, Default)]
pub struct Blueprint {
    /// Of the code. There is a default for each number of disks.
    pub spec: Option<String>,
    /// Make it in format 1, which the first release opens.
    pub is_v1: bool,
}

impl Blueprint {
    #[cfg(any(test, fuzzing))]
    pub fn of(spec: &str) -> Self {
        Self {
            spec: Some(spec.into()),
            ..Self::default()
        }
    }
}

impl Pool {
    /// Makes a pool, and missing directories. Checks every disk first, and makes no pool if it refuses.
    pub fn format(
        disks: &[Address],
        blueprint: &Blueprint,
        options: &Options,
    ) -> Result<(), Refusal> {
        if options.read_only {
            return Err(Refusal::Other(
                "a pool cannot be made read-only; leave `-o ro` out".into(),
            ));
        }
        let places = [disks, &options.spares].concat();
        check_distinct(&places)?;
        let spec = blueprint
            .spec
            .as_deref()
            .map_or_else(|| Spec::default_for(disks.len()), str::parse);
        let code = spec
            .and_then(|spec| Code::build(&spec, disks.len()))
            .map_err(|error| Refusal::Other(error.to_string()))?;
        let mut format = match blueprint.is_v1 {
            true => Format::plain(1),
            false => Format::default(),
        };
        format.allow(&code)?;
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

        let random = Random::new(options.seed.map(|seed| seed.rotate_left(17) ^ 1));
        let (id, session) = (
            u128::from(random.draw()) << 64 | u128::from(random.draw()),
            random.draw(),
        );
        let seats: Vec<Seat> = (0..disks.len() as Seat).collect();
        let labels: Vec<Label> = seats
            .iter()
            .map(|&seat| Label {
                pool: id,
                seat,
                member: random.draw(),
            })
            .collect();
        let root = Root {
            format,
            contents: Contents {
                has_one_tree: blueprint.is_v1,
                ..Contents::default()
            },
            members: labels
                .iter()
                .zip(disks)
                .map(|(&label, at)| MemberRecord::new(label, at, Role::Settled, true))
                .collect(),
            layouts: vec![Coding::lay_out(0, code, seats, options.chunk_bytes)],
            scrub: ScrubRecord::unscrubbed(options.clock.date()),
            ..Root::default()
        };
        let mut roster = Roster::of_root(&root, History::default(), options.clock.now())?;
        let homes = make_homes(
            options,
            disks,
            labels.clone(),
            Access::Write {
                session,
                takeover: false,
            },
        )?;
        for (survey, home) in surveys.iter().zip(&homes) {
            roster.seat(home.label.member, survey, home, options);
        }
        let pool = Self::new(
            Context::new(id, MountId(session), options),
            roster,
            &State {
                root: &root,
                records: &[],
                checksum: 0,
            },
        );
        let committed = pool.committer().commit(&Pages::new(), Vec::new(), true);
        let roster = pool.membership.view();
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
