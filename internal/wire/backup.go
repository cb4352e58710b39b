package wire

// The verbs of a backup. Open answers with a BackupCursor, which the others
// take. Read answers with the next bytes as they are, and with none at the end.
const (
	VerbOpenBackup  = "backup.open"
	VerbReadBackup  = "backup.read"
	VerbCloseBackup = "backup.close"
)

// A BackupCursor is a place in a backup that is being taken.
type BackupCursor struct {
	ID string `json:"id"`
	// Offset is how many bytes the caller has. The last read may be repeated.
	Offset int64 `json:"offset"`
}
