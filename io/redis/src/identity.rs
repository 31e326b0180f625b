//! Who is on a connection, and what they speak: AUTH and HELLO.

use std::rc::Rc;

use htring_config::DEFAULT_USER;
use htring_node::security::Watch;
use htring_resp::{Args, Protocol, Writer, integer, printable};

use crate::batch::Batch;
use crate::client::parse_word;
use crate::info;
use crate::profile::Profile;
use crate::session::{Call, Outcome, Session};
use crate::users::Account;

/// Without this, one connection could try millions of passwords a second.
const MAX_WRONG_PASSWORDS: u32 = 10;

/// All commands of a batch run with the same rights, so a login is the last in its own.
const END_BATCH: Option<Call> = Some(Call::Pause);

pub(super) struct Identity<'a> {
    pub(super) profile: Rc<Profile>,
    credentials: &'a Watch,
    wrong_passwords: u32,
    pub(super) authenticated: bool,
    pub(super) protocol: Protocol,
}

impl<'a> Identity<'a> {
    pub(super) fn new(profile: Rc<Profile>, credentials: &'a Watch) -> Self {
        let account = credentials.current().anonymous().map(Account::of);
        let (authenticated, protocol) = (account.is_some(), Protocol::Resp2);
        profile.former.replace(profile.account.replace(account));
        Identity { profile, credentials, wrong_passwords: 0, authenticated, protocol }
    }

    pub(super) fn reset(&mut self) {
        let wrong_passwords = self.wrong_passwords;
        self.profile.name.take();
        *self =
            Identity { wrong_passwords, ..Identity::new(self.profile.clone(), self.credentials) };
    }

    /// Only a login with all rights is an excuse: a reader could be guessing an admin's password.
    pub(super) fn is_guessing(&self) -> bool {
        self.wrong_passwords >= MAX_WRONG_PASSWORDS
            && (!self.authenticated || self.profile.rights().is_some())
    }

    fn log_in(&mut self, name: &[u8], given: &[u8]) -> Result<(), String> {
        let caller = ("redis", self.profile.address.ip());
        if let Some(user) = self.credentials.log_in(caller, name, given) {
            self.profile.former.replace(self.profile.account.replace(Some(Account::of(&user))));
            self.authenticated = true;
            return Ok(());
        }
        self.wrong_passwords = self.wrong_passwords.saturating_add(1);
        Err("WRONGPASS invalid username-password pair or user is disabled.".into())
    }

    fn auth(&mut self, args: &[&[u8]], out: &mut Writer) -> Result<(), String> {
        match args {
            [_] if self.credentials.current().anonymous().is_some() => {
                return Err("ERR AUTH <password> called without any password configured for the \
                            default user. Are you sure your configuration is correct?"
                    .into());
            }
            [password] => self.log_in(DEFAULT_USER.as_bytes(), password)?,
            [user, password] => self.log_in(user, password)?,
            _ => return Err("ERR syntax error".into()),
        }
        out.ok();
        Ok(())
    }

    fn hello(&mut self, mut args: &[&[u8]], mode: &str, out: &mut Writer) -> Result<(), String> {
        let protocol = match args.split_off_first().map(|version| integer(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
            Some(None) => {
                return Err("ERR Protocol version is not an integer or out of range".into());
            }
        };
        let (mut login, mut name) = (None, None);
        while let [option, rest @ ..] = args {
            args = match rest {
                [user, password, rest @ ..] if option.eq_ignore_ascii_case(b"auth") => {
                    login = Some((user, password));
                    rest
                }
                [given, rest @ ..] if option.eq_ignore_ascii_case(b"setname") => {
                    name = Some(parse_word("Client names", given)?);
                    rest
                }
                _ => {
                    return Err(format!(
                        "ERR Syntax error in HELLO option '{}'",
                        printable(option)
                    ));
                }
            };
        }
        if let Some((user, password)) = login {
            self.log_in(user, password)?;
        }
        if !self.authenticated {
            return Err("NOAUTH HELLO must be called with the client already authenticated, \
                        otherwise the HELLO AUTH <user> <pass> option can be used to authenticate \
                        the client and select the RESP protocol version at the same time"
                .into());
        }
        if let Some(name) = name {
            self.profile.name.replace(name);
        }
        (self.protocol, out.protocol) = (protocol, protocol);
        out.map(7);
        out.bulks(&["server", "redis", "version", info::REDIS_VERSION, "proto"]);
        out.integer(protocol as u8);
        out.bulk("id");
        out.integer(self.profile.id);
        out.bulks(&["mode", mode, "role", "master", "modules"]);
        out.array(0);
        Ok(())
    }
}

pub(super) fn auth(session: &mut Session, args: Args, batch: &mut Batch) -> Outcome {
    let mut out = session.writer(batch);
    session.identity.auth(&args.to_vec(), &mut out).map(|()| END_BATCH)
}

pub(super) fn hello(session: &mut Session, args: Args, batch: &mut Batch) -> Outcome {
    let (mode, mut out) = (session.shared.config().redis_mode().to_string(), session.writer(batch));
    session.identity.hello(&args.to_vec(), &mode, &mut out).map(|()| END_BATCH)
}
