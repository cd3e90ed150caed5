//! The first message of a link, which keeps members apart that must not work together.

use bytes::Bytes;
use yolmt_core::{Identity, MemberId, codec::PROTOCOL_VERSION};
use yolmt_proto::peer::Hello;

use super::{capability::Capability, sanitize};
use crate::local_member::LocalMember;

/// This member's hello to member `to`, once its algorithm is known.
pub(super) fn ours(local: &LocalMember, to: u32) -> Option<Hello> {
    let algorithm = local.algorithm()?;
    Some(Hello {
        protocol_version: PROTOCOL_VERSION,
        cluster: local.cluster.clone(),
        member_count: local.member_count(),
        from: local.id.0,
        to,
        algorithm: algorithm.name.clone(),
        algorithm_version: algorithm.version,
        identity: Bytes::copy_from_slice(&local.identity.0),
        joined: local.has_joined(),
        capabilities: Capability::ALL.map(|capability| capability.name().into()).into(),
        incarnation: local.incarnation,
    })
}

/// Returns who sent `theirs`, or a cause that reads the same in the logs of both ends.
pub(super) fn check(ours: &Hello, theirs: &Hello) -> Result<(MemberId, yolmt_core::Hello), String> {
    let (us, them) = (ours.from, theirs.from);
    let differ = |what: &str, describe: fn(&Hello) -> String| {
        let (here, there) = (describe(ours), describe(theirs));
        if here == there {
            return Ok(());
        }
        Err(format!(
            "{what}: member {us} has {}, but member {them} has {}",
            sanitize(&here),
            sanitize(&there)
        ))
    };
    differ("different peer protocols", |hello| format!("version {}", hello.protocol_version))?;
    differ("different clusters", |hello| format!("--cluster {:?}", hello.cluster))?;
    differ("different member lists", |hello| {
        format!("{} entries in --members", hello.member_count)
    })?;
    differ("different algorithms", |hello| {
        format!("{:?} version {}", hello.algorithm, hello.algorithm_version)
    })?;
    if theirs.to != us {
        return Err(format!(
            "different member lists: member {them} has member {} at an address where member {us} answers",
            theirs.to
        ));
    }
    if them == us || them != ours.to || !(1..=ours.member_count).contains(&them) {
        return Err(format!(
            "different member lists: member {us} cannot have a peer numbered {them} here"
        ));
    }
    let identity =
        theirs.identity[..].try_into().map_err(|_| "the identity is not 16 bytes long")?;
    let incarnation = Capability::ExtendedFrames.is_in(theirs).then_some(theirs.incarnation);
    Ok((MemberId(them), yolmt_core::Hello::new(Identity(identity), theirs.joined, incarnation)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hello(from: u32, to: u32) -> Hello {
        let identity = vec![from as u8; 16].into();
        Hello {
            cluster: "c".into(),
            member_count: 3,
            from,
            to,
            algorithm: "a".into(),
            identity,
            ..Hello::default()
        }
    }

    #[test]
    fn a_later_release_is_met_with_the_capabilities_that_both_have() {
        let capabilities = vec!["of-a-later-release".into(), "extended-frames".into()];
        let later = Hello { capabilities, incarnation: 7, ..hello(2, 1) };
        assert_eq!(check(&hello(1, 2), &later).unwrap().1.incarnation, Some(7));
    }

    #[test]
    fn each_mismatch_is_named() {
        let released = yolmt_core::Hello::new(Identity([2; 16]), false, None);
        assert_eq!(check(&hello(1, 2), &hello(2, 1)), Ok((MemberId(2), released)));
        let cases = [
            (Hello { protocol_version: 9, ..hello(2, 1) }, "different peer protocols"),
            (
                Hello { cluster: "\x1b[2J".into(), ..hello(2, 1) },
                r#"member 2 has --cluster "\u{1b}[2J""#,
            ),
            (Hello { member_count: 5, ..hello(2, 1) }, "5 entries in --members"),
            (Hello { algorithm_version: 2, ..hello(2, 1) }, r#"member 2 has "a" version 2"#),
            (hello(2, 3), "has member 3 at an address where member 1 answers"),
            (hello(3, 1), "a peer numbered 3"),
            (Hello { identity: Bytes::new(), ..hello(2, 1) }, "16 bytes"),
        ];
        for (theirs, expected) in cases {
            let cause = check(&hello(1, 2), &theirs).unwrap_err();
            assert!(cause.contains(expected), "{cause}");
        }
        for them in [0, 1, 4] {
            assert!(check(&hello(1, them), &hello(them, 1)).is_err());
        }
    }
}
