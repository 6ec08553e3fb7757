//! The state machine in virtual time, against simulated relays and targets.

mod invariants;
mod links;
mod properties;
mod simulation;
mod stories;
mod world;
