//! Access control for a private server: client networks, static tokens and JWTs.

pub(super) mod access;
pub(super) mod jwt;
