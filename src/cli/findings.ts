import type { CommandOutcome } from './command.ts';

export interface CheckFinding {
  readonly level: 'error' | 'warning';
  readonly check:
    | 'load'
    | 'row-level-security'
    | 'volatile'
    | 'mapping'
    | 'session-context'
    | 'max-rows'
    | 'unique'
    | 'duplicates'
    | 'store'
    | 'triggers'
    | 'counters'
    | 'index';
  /** The name of the entity or store that the finding is about. */
  readonly subject: string;
  readonly message: string;
}

export type ReportFinding = (level: CheckFinding['level'], check: CheckFinding['check'], message: string) => void;

/** Collects the errors and warnings of the `check` command, and formats them as its result. */
export class CheckFindings {
  readonly #all: CheckFinding[] = [];

  about(subject: string): ReportFinding {
    return (level, check, message) => this.#all.push({ level, check, subject, message });
  }

  outcome(entities: readonly string[]): CommandOutcome {
    const findings = this.#all;
    const errors = findings.filter(({ level }) => level === 'error').length;
    const lines = findings.map(({ level, subject, message }) => `${level}: ${subject}: ${message}`);
    const total = `Entities checked: ${entities.length}. Errors: ${errors}. Warnings: ${findings.length - errors}.`;
    return { ok: errors === 0, text: [...lines, total].join('\n'), data: { entities, findings } };
  }
}
