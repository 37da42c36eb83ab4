"""Faults of a host: its clock steps, its disk fills or stalls, or its files are put back."""

from dataclasses import replace

from airlane_node.authority.operations import at_risk
from simulation.aircraft import OVER, high
from support.federation import S

_STEPS_S = 7, 300, 2 * 86_400, 40 * 86_400


class Disasters:
    """Each method named in `KINDS` or `CITY_KINDS` is a fault, and is true if it did something."""

    KINDS = {  # noqa: RUF012
        "step_clock": 1.5,
        "fill_disk": 1.5,
        "stall_storage": 1.5,
        "back_up_node": 1.5,
        "restore_node": 0.7,
        "roll_back": 0.3,
    }

    CITY_KINDS = {"restore_authority": 0.7}  # noqa: RUF012

    def __init__(self, run):
        self._run, self._fed, self._rng = run, run.fed, run.rng
        self._servers = ["authority", *(f"node {n}" for n in range(len(run.fed.nodes)))]
        self._clocks_right_us, self._full, self._backups = 0, {}, {}
        # Servers that started with a wrong clock, and until when they may still go by it.
        self._misled = {}
        # The other traffic that the authority's last backup holds.
        self._threats = {}

    def is_misled(self, name):
        return self._misled.get(name, 0) > self._fed.now()

    def afflicts(self, name):
        is_clock_wrong = self._fed.clock_errors_us[name] or self.is_misled(name)
        return bool(name in self._full or is_clock_wrong or self._fed.is_stalled(name))

    def can_crash(self, name):
        """What a full disk has kept from the authority too is lost in a crash, as documented."""
        fed = self._fed
        return not (name in self._full or fed.clock_errors_us[name] or fed.is_stalled(name))

    def mend(self, *, at_once=False):
        fed = self._fed
        if at_once and any(map(fed.is_stalled, self._servers)):
            for name in self._servers:
                fed.stall(name, 0)
            fed.wait(0.1)
        if at_once or fed.now() > self._clocks_right_us:
            fed.clock_errors_us.clear()
        for name, (until_us, is_full) in list(self._full.items()):
            if at_once or fed.now() > until_us:
                fed.fill_disk(name, is_full=False)
                self._full[name] = fed.now() + 2 * S, False  # it has yet to write its backlog
                if not is_full:
                    del self._full[name]

    def step_clock(self):
        """Of one host or of all. Sometimes a node starts with it wrong."""
        fed, rng = self._fed, self._rng
        if any(fed.clock_errors_us.values()) or not self._run.is_all_up():
            return False
        names = rng.choice([self._servers, *([name] for name in self._servers)])
        by_us = rng.choice(_STEPS_S) * rng.choice([S, S, -S])
        self._run.oracle.threats.forget()
        fed.clock_errors_us.update(dict.fromkeys(names, by_us))
        self._clocks_right_us = fed.now() + rng.choice([4, 20]) * S
        can_stop = names[0] not in self._full and not fed.is_stalled(names[0])
        if names[0] != "authority" and can_stop and rng.random() < 0.5:
            self._misled[names[0]] = self._clocks_right_us + 310 * S
            fed.stop_node(index := int(names[0].split()[1]))
            fed.start_node(index)
        return True

    def stall_storage(self):
        """Too briefly to be called a stall, or for longer than callers wait."""
        name = self._rng.choice(self._servers)
        if name in self._full or not self._run.is_sound(name):
            return False
        self._fed.stall(name, self._rng.choice([0.5, 1.5, 4, 15]))
        return True

    def fill_disk(self):
        """And then, if it is a node's, one of its aircraft deviates."""
        run, name = self._run, self._rng.choice(self._servers)
        if name in self._full or not run.is_sound(name):
            return False
        if is_tried := name != "authority" and self._calm():
            craft = run.operators.aloft_of(int(name.split()[1]))
        self._fed.fill_disk(name)
        # The authority reads its whole log again after each write that fails, which is slow.
        for_s = self._rng.choice([2, 12] if name == "authority" else [5, 30])
        self._full[name] = self._fed.now() + for_s * S, True
        if is_tried and craft:
            craft.go_astray("high", high(craft.path, 3 * run.rules.spacing_m))
            craft.has_tracker = craft.has_link = True
            run.start("report", run.operators.report(craft))
            run.pass_time(1)
            authority = self._fed.authority.authority
            booking = authority.bookings.get(craft.flight.reservation.uss, craft.flight.id)
            assert craft.is_down or at_risk.block_id(booking) in authority.ledger.blocks, (
                f"{craft.flight.id} has deviated, and nobody was told"
            )
        return True

    def back_up_node(self):
        index = self._rng.randrange(len(self._fed.nodes))
        if not self._run.is_sound(f"node {index}") or f"node {index}" in self._full:
            return False
        self._fed.back_up_node(index)
        self._backups[index] = self._fed.now()
        return True

    def restore_node(self):
        if not (self._backups and self._calm()):
            return False
        index, operators = self._rng.choice(sorted(self._backups)), self._run.operators
        self._fed.restore_node(index)
        self._run.fleets.forget(index)
        self._run.timetables.lose_changes(index, self._backups[index])
        self._fed.wait(1)
        for name, craft in list(operators.aircraft.items()):
            if craft.member == index:
                # What the authority never had, or has since forgotten, may be gone or come back.
                if craft.flight.state in ("queued", *OVER):
                    del operators.aircraft[name]
                craft.flight = replace(craft.flight, version=0)
                craft.held_version = min(craft.held_version, 1)
        return True

    def roll_back(self):
        """One member books and flies on a branch that is lost; the others go on without it."""
        run, fed = self._run, self._fed
        if not self._calm():
            return False
        absent, *others = self._rng.sample(range(len(fed.nodes)), len(fed.nodes))
        for index in others:
            run.stop(f"node {index}")
        fed.copy_authority()
        self._threats = run.oracle.threats.known()
        run.work(60)
        for _ in range(2):
            run.finish("reserve", run.operators.book_and_clear(absent))
        run.drain()
        run.stop(f"node {absent}")
        fed.roll_back_authority()
        run.oracle.is_paused = True
        fed.start_authority()
        for index in others:
            run.start_again(f"node {index}")
        run.pass_time(6)
        self._take_back(absent, others[0])
        return True

    def restore_authority(self):
        """From a backup. A member may be away and not waited for; the feed may reach nobody."""
        run, fed, rng = self._run, self._fed, self._rng
        if not self._calm():
            return False
        fed.back_up_authority()
        self._threats, backed_up = run.oracle.threats.known(), run.oracle.booked()
        run.work(20)
        run.drain()
        fed.wait(1)
        if (away := rng.choice([None, *range(len(fed.nodes))])) is not None:
            run.stop(f"node {away}")
        run.is_feed_stalled = rng.random() < 0.5
        run.work(60)
        run.drain()
        run.pass_time(0.5)
        if run.is_feed_stalled or away is not None:
            self._excuse_old_paths(backed_up)
        fed.restore_authority()
        run.is_feed_stalled, run.oracle.is_paused = False, True
        fed.start_authority()
        if away is not None and rng.random() < 0.5:
            run.pass_time(6)
            fed.admin.resume()
            run.pass_time(2)
            self._take_back(away, (away + 1) % len(fed.nodes))
            return True
        if away is not None:
            run.start_again(f"node {away}")
        run.calm()
        assert not fed.admin.status().held_because, "the recovery never ended"
        run.oracle.resume(self._threats)
        return True

    def _excuse_old_paths(self, backed_up):
        """One that is in no backup and no copy of the log is lost, as the manual says."""
        for name, booked in self._run.oracle.booked().items():
            craft = self._run.operators.aircraft.get(name)
            if craft and craft.path and craft.path.legs != booked.legs:
                craft.is_warned |= name not in backed_up or backed_up[name].legs != craft.path.legs

    def _take_back(self, absent, rival):
        """After the others have gone on without it, and one has asked for its very slots."""
        run = self._run
        for craft in run.operators.cleared_of(absent):
            run.finish("reserve", run.operators.book_and_clear(rival, over=craft))
        run.work(30)
        run.drain()
        run.owners.was_away(absent)
        run.start_again(f"node {absent}")
        run.pass_time(2)
        run.oracle.check_both_told()
        self._mend_fork(absent)
        run.oracle.resume(self._threats)

    def _mend_fork(self, absent):
        """As the manual says: a new replica, and each alarm acknowledged."""
        self._fed.renew_replica(absent)
        self._fed.wait(3)
        self._backups.clear()
        for client in self._fed.clients:
            for alarm in client.status().alarms:
                client.acknowledge(alarm.id)

    def _calm(self):
        """Wait until the servers agree, unless something else is wrong."""
        fed = self._fed
        is_misled = any(map(self.is_misled, self._servers))
        if (
            self._full
            or is_misled
            or any(map(fed.is_stalled, self._servers))
            or any(fed.clock_errors_us.values())
            or not self._run.is_all_up()
        ):
            return False
        self._run.calm()
        return True
