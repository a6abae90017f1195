// Rate limits as servers have them. Each makes a function that is given the time, and says whether a request passes.

export function fixedWindow(limit, length, phase = 0) {
  let [window, count] = [undefined, 0];
  return (now) => {
    const current = Math.floor((now + phase) / length);
    if (current !== window) [window, count] = [current, 0];
    return ++count <= limit;
  };
}

export function slidingWindow(limit, length, countsRefused = false) {
  const times = [];
  return (now) => {
    while (times[0] <= now - length) times.shift();
    const passes = times.length < limit;
    if (passes || countsRefused) times.push(now);
    return passes;
  };
}

/** With a burst of 1 it is nginx's plain limit_req. */
export function tokenBucket(perSecond, burst) {
  let [tokens, last] = [burst, undefined];
  return (now) => {
    tokens = Math.min(burst, tokens + ((now - (last ?? now)) * perSecond) / 1000);
    last = now;
    if (tokens < 1) return false;
    tokens--;
    return true;
  };
}

/** Refuses everything for a while once `passes` has refused, and begins that while again at each request. */
export function withBan(passes, length) {
  let until = 0;
  return (now) => {
    if (now >= until && passes(now)) return true;
    until = now + length;
    return false;
  };
}

/** Runs `count` requests in simulated time, after one for the list, with no retries. */
export function simulate(Throttle, Attempts, passes, { count, certain = true, latency = 5, width = 8 }) {
  const throttle = new Throttle();
  const outcome = { done: 0, failed: 0, refused: 0, seconds: 0 };
  const events = [];
  const at = (time, run) => events.splice(events.findLastIndex((event) => event.time <= time) + 1, 0, { time, run });
  const queue = [];
  let [begun, free] = [0, width];
  /** As in a sync, the first request is alone, and then 256 are under way or wait for a turn. */
  function fill(now) {
    const ended = outcome.done + outcome.failed;
    while (begun <= count && begun - ended < (ended ? 256 : 1)) queue.push([new Attempts(), begun++]);
    for (; free > 0 && queue.length > 0; free--) ask(now, ...queue.shift());
  }
  function ask(now, attempts, id) {
    const wait = throttle.wait(now);
    if (wait > 0) return at(now + Math.ceil(wait), (time) => ask(time, attempts, id));
    throttle.sent(attempts, now);
    const passed = passes(now, id);
    at(now + latency, (time) => {
      if (passed) throttle.accepted(attempts);
      throttle.ended(attempts, time);
      const again = passed ? undefined : throttle.refused(attempts, time, certain, id > 0);
      outcome.refused += Number(!passed);
      outcome.seconds = time / 1000;
      if (again === 0) return ask(time, attempts, id);
      if (again) at(time + again, (later) => fill(later, queue.push([attempts, id])));
      else outcome[passed ? "done" : "failed"]++;
      free++;
      fill(time);
    });
  }
  fill(0);
  for (let event = events.shift(); event; event = events.shift()) event.run(event.time);
  return outcome;
}
