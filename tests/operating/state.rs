//! The journal and the pinned tables: damaged, foreign, contested, full and removed.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

fn files(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path()).filter(|path| path.is_file()).collect()
}

fn size(path: &Path) -> u64 {
    path.metadata().map_or(0, |metadata| metadata.len())
}

fn edit_journal(bed: &Bed, change: impl FnOnce(&mut Vec<u8>)) {
    let journal = files(&bed.agent.state_dir).into_iter().max_by_key(|path| size(path)).unwrap();
    let mut bytes = fs::read(&journal).unwrap();
    change(&mut bytes);
    fs::write(journal, bytes).unwrap();
}

/// After `harm`, the agent says why it starts clean, tells the SMF by a later time stamp, and works.
fn assert_clean_start_after(harm: impl FnOnce(&Bed)) -> Bed {
    let bed = Bed::new();
    let started = bed.smf.heartbeat();
    let sessions: Vec<_> = (1..=20).map(|number| bed.working(Rules::bearer(Ue(number)))).collect();
    bed.agent.kill();
    harm(&bed);
    let logged = bed.agent.log().len();
    bed.agent.start();
    assert!(bed.agent.log()[logged..].contains("starting clean"), "nothing was said");
    assert!(bed.smf.heartbeat() > started);
    assert_eq!((bed.agent.status("sessions"), bed.agent.status("slots_used")), (0, 0));
    bed.assert_no_uplink(sessions[0].teid(), &UE.up(b"up"));
    bed.assert_no_downlink(&UE.down(b"down"));
    assert_eq!(bed.smf.try_establish(Rules::bearer(UE)).cause(), NO_ASSOCIATION);
    bed.smf.associate().accepted();
    let session = bed.working(Rules::bearer(UE));
    bed.agent.kill_and_restart();
    bed.smf.modify(&session, []);
    bed
}

#[test]
fn after_a_reboot_the_journal_is_set_aside() {
    let bed = assert_clean_start_after(|bed| {
        fs::remove_dir_all(&bed.agent.pin_dir).unwrap();
        eventually("the program to go with its pins", || {
            ["n3", "n6"].iter().all(|name| xdp_of(&bed.net, name).is_null())
        });
    });
    assert!(bed.agent.state_dir.join("set-aside").exists());
}

#[test]
fn tables_without_a_journal_are_not_adopted() {
    assert_clean_start_after(|bed| fs::remove_dir_all(&bed.agent.state_dir).unwrap());
}

#[test]
fn a_journal_with_a_flipped_bit_is_set_aside() {
    let bed = assert_clean_start_after(|bed| {
        edit_journal(bed, |bytes| {
            let address = bytes.windows(4).position(|window| window == octets(Ue(7).address())).unwrap();
            bytes[address] ^= 1;
        });
    });
    assert!(bed.agent.state_dir.join("set-aside").exists());
}

#[test]
fn a_journal_of_another_format_is_set_aside() {
    assert_clean_start_after(|bed| edit_journal(bed, |bytes| bytes[..16].fill(0xee)));
}

#[test]
fn a_journal_from_other_tables_is_set_aside() {
    assert_clean_start_after(|bed| {
        let ours: Vec<_> =
            files(&bed.agent.state_dir).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
        stdout_of(bed.agent.command_on_state("detach"));
        bed.agent.start();
        bed.agent.kill();
        ours.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    });
}

#[test]
fn a_second_agent_on_the_same_state_or_tables_is_refused_and_harms_nothing() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let program = xdp_of(&bed.net, "n3");
    let second = || Agent::new(&bed.net).flag("--n4", format!("{N4}:8806")).flag("--api", "127.0.0.1:9091");
    let (mut other_state, mut other_pins) = (second(), second());
    other_state.state_dir = bed.net.lab.dir().join("other");
    other_pins.pin_dir = bed.agent.pin_dir.with_file_name("other");
    for agent in [second(), other_state, other_pins] {
        let said = agent.refusal();
        assert!(said.lines().count() == 1 && said.contains("nother"), "{said}");
    }
    assert!(!bed.agent.command_on_state("detach").output().unwrap().status.success());
    assert_eq!(xdp_of(&bed.net, "n3"), program);
    bed.agent.kill_and_restart();
    bed.smf.modify(&session, []);
    bed.assert_works(&session);
}

#[test]
fn detach_removes_everything_and_may_be_repeated() {
    let bed = Bed::new();
    let started = bed.smf.heartbeat();
    bed.working(Rules::bearer(UE));
    bed.agent.stop();
    for _ in 0..2 {
        stdout_of(bed.agent.command_on_state("detach"));
        assert!(xdp_of(&bed.net, "n3").is_null() && xdp_of(&bed.net, "n6").is_null());
        assert_eq!(fs::read_dir(&bed.agent.pin_dir).into_iter().flatten().count(), 0);
        assert!(files(&bed.agent.state_dir).iter().all(|path| size(path) < 64));
    }
    bed.agent.start();
    assert!(bed.smf.heartbeat() > started && bed.agent.status("sessions") == 0);
}

#[test]
fn a_full_disk_refuses_new_requests_and_harms_no_session_even_across_a_restart() {
    let net = Net::new();
    let mut agent = Agent::new(&net).flag("--max-sessions", 8192);
    let disk = net.lab.tmpfs("disk", 2 << 20).unwrap();
    agent.state_dir = disk.join("state");
    let bed = Bed::start(agent, net);
    let started = bed.smf.heartbeat();
    let threshold = urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 1000));
    let mut sessions = vec![bed.working(Rules::bearer(UE).linked(threshold))];
    fs::write(disk.join("filler"), vec![1; 2 << 20]).unwrap_err();
    let refused = (2..8000).map(Ue).find(|ue| {
        let response = bed.smf.try_establish(Rules::bearer(*ue));
        let full = response.cause() == NO_RESOURCES;
        sessions.extend((!full).then(|| bed.smf.session(*ue, response)));
        full
    });
    bed.assert_no_downlink(&refused.expect("a refusal").down(b"down"));
    assert_eq!(bed.smf.try_modify(&sessions[0], [switch_to(7, GNB)]).cause(), NO_RESOURCES);
    assert_eq!(bed.agent.http("GET", "/readyz").0, 503);
    assert_eq!(bed.assert_downlink(&UE.down_sized(1000)).teid, UE.down_teid());
    assert_eq!(bed.smf.next_usage().bytes, (30, 1032));
    bed.smf.delete(&sessions.pop().unwrap());

    bed.agent.kill();
    bed.agent.spawn();
    let heartbeat = bed.smf.insist(&bed.smf.message(HEARTBEAT, None, [bed.smf.recovery()]));
    assert_eq!(heartbeat.value(ie::RECOVERY_TIME_STAMP), started);
    fs::remove_file(disk.join("filler")).unwrap();
    bed.agent.wait_ready();
    assert_eq!(bed.agent.status("sessions"), sessions.len() as u64);
    sessions.iter().for_each(|session| bed.assert_works(session));
    bed.working(Rules::bearer(Ue(9000)));
}

#[test]
fn the_journal_stays_bounded_under_churn_and_still_holds_every_session() {
    let bed = Bed::new();
    let standing: Vec<_> = (1..=20).map(|number| bed.working(Rules::bearer(Ue(number)).linked(urr(1, 0)))).collect();
    // Long filters make 30 MB of rules out of few requests.
    let ports = (10_000..10_008).map(|port| port.to_string()).collect::<Vec<_>>().join(",");
    let filter = sdf(&format!("permit out 17 from 2001:0db8:0000:0000:0000:0000:0000:0001/128 {ports} to assigned"));
    let bulky = Rules::bearer(Ue(99)).and((3..80).map(|id| pdr(id, 1, downlink_pdi(Ue(99)).with(filter.clone()), 2)));
    let length = bed.smf.establishment(&bulky).bytes().len();
    let mut largest = 0;
    for _ in 0..30_000_000 / length {
        bed.smf.delete(&bed.smf.establish(bulky.clone()));
        largest = files(&bed.agent.state_dir).iter().map(|path| size(path)).sum::<u64>().max(largest);
    }
    assert!(largest < 14 << 20, "{largest} bytes of state");
    bed.agent.kill_and_restart();
    assert_eq!(bed.agent.status("sessions"), 20);
    for session in &standing {
        assert_eq!(total_bytes(&bed.smf.delete(session)), (30, 32));
    }
}

#[test]
fn a_small_disk_that_only_the_journal_uses_does_not_fill_up_under_churn() {
    let net = Net::new();
    let mut agent = Agent::new(&net);
    agent.state_dir = net.lab.tmpfs("disk", 4 << 20).unwrap().join("state");
    let bed = Bed::start(agent, net);
    let bulky = (10..60).fold(Rules::bearer(UE), |rules, qfi| rules.flow(qfi, qfi.into()));
    for _ in 0..1000 {
        let mut response = None;
        eventually("room in the journal", || response.insert(bed.smf.try_establish(bulky.clone())).cause() == ACCEPTED);
        bed.smf.delete(&bed.smf.session(UE, response.unwrap()));
    }
}
