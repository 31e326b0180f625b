//! Who is on a connection, and what they speak: AUTH and HELLO.

use std::rc::Rc;

use htring_io::Password;
use htring_resp::{Args, Protocol, Writer, integer, printable};

use crate::batch::Batch;
use crate::client::parse_word;
use crate::info;
use crate::profile::Profile;
use crate::session::{Outcome, Session};

/// Without this, one connection could try millions of passwords a second.
const MAX_WRONG_PASSWORDS: u32 = 10;

pub(super) struct Identity<'a> {
    pub(super) profile: Rc<Profile>,
    password: Option<&'a Password>,
    wrong_passwords: u32,
    pub(super) authenticated: bool,
    pub(super) protocol: Protocol,
}

impl<'a> Identity<'a> {
    pub(super) fn new(profile: Rc<Profile>, password: Option<&'a Password>) -> Self {
        let (authenticated, protocol) = (password.is_none(), Protocol::Resp2);
        Identity { profile, password, wrong_passwords: 0, authenticated, protocol }
    }

    pub(super) fn reset(&mut self) {
        let wrong_passwords = self.wrong_passwords;
        self.profile.name.take();
        *self = Identity { wrong_passwords, ..Identity::new(self.profile.clone(), self.password) };
    }

    pub(super) fn is_guessing(&self) -> bool {
        !self.authenticated && self.wrong_passwords >= MAX_WRONG_PASSWORDS
    }

    fn log_in(&mut self, user: &[u8], given: &[u8]) -> Result<(), String> {
        if self.password.is_none_or(|password| password.matches(given)) && user == b"default" {
            self.authenticated = true;
            return Ok(());
        }
        self.wrong_passwords = self.wrong_passwords.saturating_add(1);
        Err("WRONGPASS invalid username-password pair or user is disabled.".into())
    }

    fn auth(&mut self, args: &[&[u8]], out: &mut Writer) -> Result<(), String> {
        match args {
            [_] if self.password.is_none() => {
                return Err("ERR AUTH <password> called without any password configured for the \
                            default user. Are you sure your configuration is correct?"
                    .into());
            }
            [password] => self.log_in(b"default", password)?,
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
    session.identity.auth(&args.to_vec(), &mut out).map(|()| None)
}

pub(super) fn hello(session: &mut Session, args: Args, batch: &mut Batch) -> Outcome {
    let (mode, mut out) = (session.shared.config().redis_mode().to_string(), session.writer(batch));
    session.identity.hello(&args.to_vec(), &mode, &mut out).map(|()| None)
}
