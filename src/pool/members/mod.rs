//! The pool's disks: which are there, what state they are in, and how they come and go.

mod absence;
pub mod donors;
pub mod home;
pub mod link;
mod parting;
pub mod probe;
pub mod prober;
pub mod queue;
mod report;
mod reshape;
pub mod roster;
mod seating;
mod space;
mod trial;
mod vacancy;
mod visit;

pub use absence::check_empty;
pub use parting::Parting;
pub use report::Reported;
