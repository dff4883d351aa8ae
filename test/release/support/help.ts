/** Reads what a version's `--help` says. */
import { succeeded } from '../../support/cluster.ts'

/** The left column of a section such as "Options:". A description that wraps is indented further. */
function termsIn(text, heading) {
  const [, section = ''] = new RegExp(`^${heading}:\n((?: .*\n)+)`, 'm').exec(text) ?? []
  return [...section.matchAll(/^ {2}(\S+(?: \S+)*)/gm)].map(([, term]) => term)
}

/** Each flag in each of its spellings. The name of a value is only prose, so it is left out. */
function flagsIn(text) {
  return termsIn(text, 'Options').flatMap((term) => {
    const value = term.includes('<') ? ' <value>' : ''
    return term.match(/(?<=^| )--?[\w-]+/g).map((flag) => flag + value)
  })
}

export const helpText = async (version, ...command) => succeeded(await version.run([...command, '--help'])).stdout

/** Gives the flags of each command by its name, and those of the program itself by "peercache". */
export async function flagsByCommand(version) {
  const overview = await helpText(version)
  const flags = new Map([['peercache', flagsIn(overview)]])
  for (const term of termsIn(overview, 'Commands')) {
    const [name] = term.split(' ')
    flags.set(name, name === 'help' ? [] : flagsIn(await helpText(version, name)))
  }
  return flags
}
