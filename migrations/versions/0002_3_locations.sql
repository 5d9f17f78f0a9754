-- Signatures and tokens are taken out of the URLs that were stored with them. A URL gets the form
-- that refgrid.core.redact gives it, so that its scene is still known by its location.

CREATE FUNCTION pg_temp.redacted(original text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    web constant text := '(?:https?|ftps?|s3|gs|az|abfss?)://';
    cleaned text := original;
    url text[];
    member text[];
    query text;
    kept text;
BEGIN
    FOR url IN SELECT regexp_matches(
        original, format('(%s[^?"]*|/vsicurl)\?([^\s"<>}]*[^\s"<>},:.)''])', web), 'gi')
    LOOP
        query := url[2];
        CONTINUE WHEN query ~ '^~[a-p]{10}$';
        member := CASE WHEN url[1] ~* '\.(zip|tar|tgz|tar\.gz)(/|$)' THEN regexp_match(
            query, '(!/?([^&]*)|/((?:(?!%3D)[^&=])*[.*](?:(?!%3D)[^&=])*))$', 'i') END;
        query := left(query, length(query) - coalesce(length(member[1]), 0));
        SELECT string_agg(part, '&' ORDER BY part COLLATE "C") INTO kept
        FROM string_to_table(query, '&') AS part, split_part(part, '=', 1) AS name
        WHERE part <> ''
          AND name !~* ('^(x-(amz|goog|oss)-.*|response-.*|.*(signature|token|secret|password|credentials?)'
                        '|.*(api|access|subscription)[-_]?(key|id|keyid)|sig|expires|policy|key-pair-id|auth'
                        '|authorization|jwt|hmac|pwd|a-userid)$')
          AND NOT (query ~ '(^|&)sig(=|&|$)'
                   AND name ~* '^(s(v|s|rt|p|e|t|pr|r|i|ip|dd|es|cid|[au]oid|k\w+)|rsc[cdelt])$');
        cleaned := replace(cleaned, url[1] || '?' || url[2], concat(
            url[1], '/' || coalesce(member[2], member[3]),
            '?~' || translate(left(encode(sha256(convert_to(kept, 'UTF8')), 'hex'), 10),
                              '0123456789', 'ghijklmnop')));
    END LOOP;
    RETURN regexp_replace(cleaned, format('(%s)[^\s/?:"]*@', web), '\1***@', 'gi');
END $$;

UPDATE refgrid.scene SET
    name = CASE WHEN location ~* '^(/vsi.*)?(https?|ftp)://|^/vsicurl\?' THEN split_part(name, '?', 1) ELSE name END,
    location = pg_temp.redacted(location),
    options = pg_temp.redacted(options::text)::jsonb,
    reading = pg_temp.redacted(reading::text)::jsonb,
    placement = pg_temp.redacted(placement::text)::jsonb
WHERE concat(location, options, reading, placement) ~ '://|/vsicurl\?';

UPDATE refgrid.failure SET error = pg_temp.redacted(error) WHERE error ~ '://|/vsicurl\?';

DROP FUNCTION pg_temp.redacted;
