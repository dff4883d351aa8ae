import { resolve } from 'node:path'
import { PeercacheError } from '../../shared/base/errors.ts'
import { formatCount } from '../../shared/config/quantities.ts'
import { agentSettings, common, defineCommand } from '../base/command.ts'
import { printJson, printTable } from '../base/terminal.ts'

export const doctor = defineCommand({
  usage: 'doctor [dir]',
  summary: "check this host's agent, and say how to fix what is wrong",
  details: `It checks the token, the tracker, the clock, whether peers can reach the agent's ports, the disk, whether checkouts
in the directory (by default the current one) can be hard links, and FUSE. Warnings do not fail it.
If the agent does not start, give its --config: the token and the tracker are then checked from here.`,
  settings: { ...agentSettings, tracker: common.tracker, tokenFile: common.tokenFile },
  async run({ json, ...options }, [directory = '.']) {
    const findings = await (await import('../doctor/doctor.ts')).diagnose(resolve(directory), options)
    const rows = findings.flatMap(({ check, result, detail, mend }) => [
      [result === 'failed' ? 'FAILED' : result, check, detail],
      ...(mend ? [['', '', `fix: ${mend}`]] : []),
    ])
    await (json ? printJson(findings) : printTable(rows))
    const failures = findings.filter(({ result }) => result === 'failed').length
    if (failures > 0) throw new PeercacheError('failed', `${formatCount(failures, 'check')} failed`)
  },
})
