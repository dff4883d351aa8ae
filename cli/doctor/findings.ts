/** Turns each of doctor's observations into a finding: what it means, and how to fix it. Does no I/O. */
import type { Failure } from '../../shared/base/errors.ts'
import { formatCount, formatSeconds, formatSize } from '../../shared/config/quantities.ts'
import type { AgentStatus, Diagnostics, OriginHealth } from '../../shared/socket/local-api.ts'

export interface Finding {
  check: string
  /** A warning means that everything works, but more slowly or without an optional feature. */
  result: 'ok' | 'warning' | 'failed'
  detail: string
  /** How to fix the problem. */
  mend?: string
}

/**
 * How far this host's clock may be from the tracker's. Keep times, lifetimes and the times of files all follow the
 * tracker's clock, so a larger skew confuses tools such as make.
 */
const skewMs = { warning: 2000, failed: 60_000 }

export const ok = (check: string, detail: string): Finding => ({ check, result: 'ok', detail })

/** Makes a failed finding from an error. Unless `mend` is given, the fix is the text after the last semicolon. */
export function failedFinding(check: string, { message }: Pick<Failure, 'message'>, mend?: string): Finding {
  const [, detail = message, own] = /^(.*); (.*)$/s.exec(message) ?? []
  return { check, result: 'failed', detail, mend: mend ?? own }
}

/** `tokenEndMs` is set for a token that has been rotated out, and is still in its grace period. */
export function acceptedFindings(tracker: string, role: string, tokenEndMs: number | undefined): Finding[] {
  const connected = ok('tracker', `connected to ${tracker}`)
  if (tokenEndMs === undefined) return [connected, ok('token', `a ${role} token, which the tracker accepts`)]
  const detail = `an old ${role} token, which the tracker accepts until ${new Date(tokenEndMs).toISOString()}`
  const mend = `copy the tracker's tokens/${role}.token over this agent's token file, and restart the agent`
  return [connected, { check: 'token', result: 'warning', detail, mend }]
}

export function contactFindings(tracker: string, failure: Failure): Finding[] {
  if (failure.code === 'not-allowed')
    return [ok('tracker', `something answers at ${tracker}`), failedFinding('token', failure)]
  const mend = 'start the tracker; check --tracker, and that a firewall lets this host reach that port'
  return [
    failedFinding(
      'tracker',
      failure,
      failure.message.endsWith('check that it is running') || !failure.message.includes('; ') ? mend : undefined,
    ),
  ]
}

export function originFindings({ originProblem, originCounts }: OriginHealth): Finding[] {
  if (originProblem !== undefined) return [failedFinding('origin', { message: originProblem })]
  const { files = 0, writable = 0, misnamed = 0 } = originCounts ?? {}
  const findings: Finding[] = []
  if (writable > 0)
    findings.push({
      check: 'origin',
      result: writable === files ? 'failed' : 'warning',
      detail: `the tracker refuses ${writable === files ? 'every file' : `${writable} of the ${files} files`} in its origin as writable`,
      mend: 'run "chmod -R a-w" on the finished files, or start the tracker with --serve-writable',
    })
  if (misnamed > 0)
    findings.push({
      check: 'origin names',
      result: 'warning',
      detail: `the tracker leaves out ${formatCount(misnamed, 'name')} in its origin for not being UTF-8`,
      mend: "rename them, for example with convmv; the tracker's log has their paths",
    })
  return findings
}

export function clockFinding(aheadMs: number): Finding {
  const offMs = Math.abs(aheadMs)
  if (offMs <= skewMs.warning) return ok('clock', `within ${formatSeconds(skewMs.warning)} of the tracker's`)
  const detail = `${formatSeconds(offMs)} ${aheadMs > 0 ? 'ahead of' : 'behind'} the tracker's`
  return {
    check: 'clock',
    result: offMs > skewMs.failed ? 'failed' : 'warning',
    detail,
    mend: 'run "timedatectl set-ntp true" here and on the tracker\'s host',
  }
}

export function portFindings(
  { listen, lane }: AgentStatus,
  { address, problem, laneProblem }: { address: string; problem?: string; laneProblem?: string },
): Finding[] {
  if (problem && listen.startsWith('0.0.0.0:') && address.startsWith('[') && problem === 'connection refused')
    return [
      {
        check: 'port',
        result: 'failed',
        detail: `this agent listens on IPv4 only, but the tracker knows it as ${address}, so peers cannot reach it`,
        mend: 'leave the host out of --listen, as in ":7424"',
      },
    ]
  if (problem) {
    const mend = `open that port in the firewall (set a fixed one with --listen; it is now ${listen}); behind NAT, forward it and give --advertise`
    return [
      {
        check: 'port',
        result: 'failed',
        detail: `the tracker cannot reach this agent at ${address}, so peers cannot either: ${problem}`,
        mend,
      },
    ]
  }
  const port = ok('port', `the tracker reached this agent at ${address}`)
  if (!lane) return [port, ok('lane', 'off')]
  if (!laneProblem) return [port, ok('lane', `reached on port ${lane.port}`)]
  const mend = 'set a fixed port with --lane-port, and open it in the firewall; until then blocks cost more CPU'
  return [port, { check: 'lane', result: 'warning', detail: `port ${lane.port} was not reached: ${laneProblem}`, mend }]
}

export function diskFinding(
  { cache }: AgentStatus,
  { path, freeBytes, minFreeBytes, inodes, writeProblem }: Diagnostics['disk'],
): Finding {
  if (writeProblem)
    return {
      check: 'disk',
      result: 'failed',
      detail: `the agent cannot write beside ${path}: ${writeProblem}`,
      mend: "make room there, and see that the agent's user owns its --data",
    }
  const detail = `${formatSize(cache.diskBytes)} of ${formatSize(cache.maxBytes)} cached; ${formatSize(freeBytes)} free`
  if (inodes && inodes.free <= inodes.minFree && cache.files === 0)
    return {
      check: 'disk',
      result: 'failed',
      detail: `${detail}, but only ${inodes.free} inodes, so nothing is cached`,
      mend: 'delete files that you do not need from that disk; "df -i" counts its inodes',
    }
  const roomBytes = cache.diskBytes + freeBytes - minFreeBytes
  if (roomBytes >= cache.maxBytes) return ok('disk', detail)
  if (roomBytes <= 0)
    return {
      check: 'disk',
      result: 'failed',
      detail: `${detail}, which is under --min-free, so nothing is cached`,
      mend: 'make room on that disk, or lower --min-free',
    }
  return {
    check: 'disk',
    result: 'warning',
    detail: `${detail}, so the cache will stop at ${formatSize(roomBytes)}`,
    mend: 'make room on that disk, or lower --max-size',
  }
}

/** `code` is the system error code from the attempt to link, or `undefined` if the attempt succeeded. */
export function hardLinkFinding(directory: string, code: string | undefined, cause: string): Finding {
  if (code === undefined) return ok('hard links', `--link hard works in ${directory}`)
  const fixes: Partial<Record<string, [string, string]>> = {
    EXDEV: ['it is on another file system', "if you want hard links or clones, put the agent's --data on the same one"],
    EPERM: [
      "the cache's files are another user's",
      "if you want hard links, run builds as the agent's user. On XFS or Btrfs, the default clones files for any user",
    ],
  }
  const [why, mend] = fixes[code] ?? [
    cause,
    "run doctor in a directory that you can write, as a member of the agent's group",
  ]
  return {
    check: 'hard links',
    result: 'warning',
    detail: `--link hard does not work in ${directory}: ${why}`,
    mend,
  }
}

/** `obstacle` is why this process cannot see the agent's mount. */
export function fuseFinding(
  { mount }: AgentStatus,
  { passthroughProblem = 'it needs Linux 6.9 and CAP_SYS_ADMIN' }: Diagnostics['mount'] = {},
  host: { device: boolean; helper: boolean; obstacle?: 'absent' | 'covered' },
): Finding {
  if (mount?.problem) return failedFinding('FUSE', { message: mount.problem })
  if (mount && host.obstacle === 'covered')
    return failedFinding(
      'FUSE',
      { message: `another file system is mounted over ${mount.path}` },
      'unmount that, or choose another --mount',
    )
  if (mount && host.obstacle === 'absent')
    return {
      check: 'FUSE',
      result: 'failed',
      detail: `the agent has mounted ${mount.path} in another mount namespace, so it cannot be seen from here`,
      mend: 'under systemd, remove ReadWritePaths= and the like from the unit (see "systemctl cat peercache-agent"); for a container, bind the mount into it',
    }
  if (mount && !mount.otherUsers)
    return {
      check: 'FUSE',
      result: 'warning',
      detail: `only the agent's user can use ${mount.path}`,
      mend: 'add user_allow_other to /etc/fuse.conf, and restart the agent',
    }
  if (mount)
    return ok(
      'FUSE',
      `mounted on ${mount.path}, ${mount.passthrough ? 'with passthrough' : `without passthrough: ${passthroughProblem}`}`,
    )
  if (host.device && host.helper) return ok('FUSE', 'ready for --mount')
  const detail = `--mount may not work: there is no ${host.device ? 'fusermount3' : '/dev/fuse'}`
  return {
    check: 'FUSE',
    result: 'warning',
    detail,
    mend: 'if you want the mount, install the fuse3 package and run "modprobe fuse"',
  }
}
