//! The commands. Each is a struct of its arguments, whose comments are its help.

mod attr;
mod batch;
mod bench;
mod collection;
mod device;
mod edit;
mod fault;
mod function;
mod gather;
mod grant;
mod keys;
mod map;
mod objects;
mod record;
mod settings;
mod transfer;

use anyhow::Result;
use clap::Subcommand;

use crate::output::{Output, Report};
use crate::session::Session;

#[derive(Subcommand)]
pub enum Command {
    Format(device::Format),
    /// Show the device's identity, space and limits
    Info,
    Check(device::Check),
    Ls(objects::Ls),
    Stat(objects::Stat),
    Create(objects::Create),
    Rm(objects::Rm),
    Copy(objects::Copy),
    Put(transfer::Put),
    #[command(visible_alias = "read")]
    Get(transfer::Get),
    Write(transfer::Write),
    Append(transfer::Append),
    Insert(edit::Insert),
    /// Cut a range out of an object; later bytes move down
    Cut(edit::Span),
    /// Turn a range of an object into zeros
    Clear(edit::Span),
    Truncate(edit::Truncate),
    Gather(gather::Gather),
    #[command(subcommand, alias = "attributes")]
    Attr(attr::Attr),
    #[command(subcommand)]
    Record(record::Record),
    #[command(subcommand)]
    Collection(collection::Collection),
    Query(collection::Query),
    #[command(subcommand, name = "fn", alias = "function")]
    Function(function::Function),
    Quota(settings::Quota),
    Prealloc(settings::Prealloc),
    Flush(device::Flush),
    Map(map::Map),
    Bench(bench::Bench),
    Fault(fault::Fault),
    Secure(keys::Secure),
    #[command(subcommand)]
    Keys(keys::Keys),
    Grant(grant::Grant),
    Revoke(grant::Revoke),
    Credential(grant::Show),
}

impl Command {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        match self {
            Self::Format(command) => command.run(session),
            Self::Info => device::info(session),
            Self::Check(command) => command.run(session, out),
            Self::Ls(command) => command.run(session, out),
            Self::Stat(command) => command.run(session),
            Self::Create(command) => command.run(session),
            Self::Rm(command) => command.run(session),
            Self::Copy(command) => command.run(session),
            Self::Put(command) => command.run(session),
            Self::Get(command) => command.run(session),
            Self::Write(command) => command.run(session),
            Self::Append(command) => command.run(session),
            Self::Insert(command) => command.run(session),
            Self::Cut(span) => span.cut(session),
            Self::Clear(span) => span.clear(session),
            Self::Truncate(command) => command.run(session),
            Self::Gather(command) => command.run(session),
            Self::Attr(command) => command.run(session, out),
            Self::Record(command) => command.run(session, out),
            Self::Collection(command) => command.run(session, out),
            Self::Query(command) => command.run(session, out),
            Self::Function(command) => command.run(session, out),
            Self::Quota(command) => command.run(session),
            Self::Prealloc(command) => command.run(session),
            Self::Flush(command) => command.run(session),
            Self::Bench(command) => command.run(session),
            Self::Fault(command) => command.run(session),
            Self::Map(command) => command.run(session, out),
            Self::Secure(command) => command.run(session),
            Self::Keys(command) => command.run(session),
            Self::Grant(command) => command.run(session),
            Self::Revoke(command) => command.run(session),
            Self::Credential(command) => command.run(),
        }
    }
}
