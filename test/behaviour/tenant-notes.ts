/** `notes` shows a connection the row of its tenant, and the rows of both tenants when it has none. */
export const NOTES_SCHEMA = {
  postgres: `
    CREATE TABLE notes AS SELECT * FROM (VALUES ('a'), ('b')) AS t (tenant);
    ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY own ON notes USING (coalesce(current_setting('app.tenant', true), '') IN ('', tenant))`,
  mysql: `
    CREATE TABLE all_notes (tenant VARCHAR(9));
    INSERT INTO all_notes VALUES ('a'), ('b');
    CREATE FUNCTION current_tenant() RETURNS VARCHAR(9) NO SQL RETURN @tenant;
    CREATE VIEW notes AS SELECT tenant FROM all_notes WHERE current_tenant() IS NULL OR current_tenant() = tenant`,
}

export const READ_NOTES = 'SELECT tenant, port FROM notes, answering_server ORDER BY tenant'

export const tenantsIn = (rows: Record<string, any>[]) => rows.map(({ tenant }) => tenant).join()

export const setTenant = (dialect: 'postgres' | 'mysql', tenant: string) =>
  dialect === 'postgres' ? `SET app.tenant = '${tenant}'` : `SET @tenant = '${tenant}'`
